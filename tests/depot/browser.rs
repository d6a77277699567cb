//! The pages in chromium, driven through its DevTools pipe. `.ci/steps/browser` runs this.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;
use serde_json::{Value, json};

use crate::pages::{HOSTILE, showcase};

struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    calls: u64,
    events: Vec<Value>,
}

impl Browser {
    /// It can reach nothing but loopback.
    fn start(site: &Site) -> Self {
        let command = "exec timeout 300 chromium --headless --no-sandbox --disable-gpu --disable-dev-shm-usage --hide-scrollbars \
            --user-data-dir=profile --no-first-run --no-proxy-server --disable-background-networking --disable-component-update \
            --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --remote-debugging-pipe about:blank 3<&0 4>&1 >chromium.log 2>&1";
        let mut process =
            site.program("bash").args(["-c", command]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, replies, session: None, calls: 0, events: Vec::new() };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached = browser.call("Target.attachToTarget", json!({"targetId": target["targetId"], "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        for domain in ["Page", "Network", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.resize(1280, 900);
        browser
    }

    fn next(&mut self) -> Value {
        let mut bytes = Vec::new();
        self.replies.read_until(0, &mut bytes).unwrap();
        let message: Value = serde_json::from_slice(bytes.strip_suffix(&[0]).expect("chromium has ended")).unwrap();
        self.events.push(message.clone());
        message
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": parameters});
        self.session.iter().for_each(|session| call["sessionId"] = session.clone());
        write!(self.process.stdin.as_ref().unwrap(), "{call}\0").unwrap();
        loop {
            let reply = self.next();
            if reply["id"] == self.calls {
                assert!(reply["error"].is_null() && reply["result"]["exceptionDetails"].is_null(), "{reply}");
                return reply["result"].clone();
            }
        }
    }

    fn resize(&mut self, width: u32, height: u32) {
        self.call(
            "Emulation.setDeviceMetricsOverride",
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}),
        );
    }

    fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}))["result"]["value"]
            .clone()
    }

    /// Runs a script that leads to another page, and waits for that.
    fn go(&mut self, script: &str) {
        let seen = self.events.len();
        self.evaluate(script);
        while self.events[seen..].iter().all(|event| event["method"] != "Page.loadEventFired") {
            self.next();
        }
    }

    fn click(&mut self, selector: &str) {
        self.go(&format!("document.querySelector({}).click()", json!(selector)));
    }

    fn texts(&mut self, selector: &str) -> String {
        let script = format!("[...document.querySelectorAll({})].map(it => it.innerText).join('\\n')", json!(selector));
        self.evaluate(&script).as_str().unwrap().replace('\t', " | ")
    }

    fn seen(&self, method: &str) -> impl Iterator<Item = &Value> {
        self.events.iter().filter(move |event| event["method"] == method).map(|event| &event["params"])
    }
}

impl Drop for Browser {
    /// chromium ends when its pipe is closed.
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        let _ = std::io::copy(&mut self.replies, &mut std::io::sink()).and_then(|_| self.process.wait());
    }
}

#[test]
#[ignore = "needs chromium"]
fn a_visitor_finds_a_package_and_chooses_a_machine() {
    let site = showcase();
    let (depot, mut browser) = (Depot::start(&site, "-d repo --readonly"), Browser::start(&site));
    browser.go(&format!("location = '{}/test/'", depot.url));
    assert_eq!(browser.texts("#packages td:first-child"), "hostile\nlibrary/tls\nweb/harbor");

    browser.click("#packages a");
    assert_eq!(browser.texts(".summary"), HOSTILE);
    assert_eq!(
        browser.evaluate("document.title + document.querySelectorAll('script, img, b').length"),
        "hostile 1 · Package depot0"
    );

    browser.evaluate("document.forms[0].q.value = 'small server'");
    browser.click("header button");
    browser.click("#packages a");
    assert_snapshot!(browser.texts("#builds .chosen td:nth-child(-n+2), #totals").split(',').next().unwrap(), @"
    aarch64
    !ssl
    10 of 14 actions: 644.5 KiB installed
    ");

    browser.evaluate("var form = document.forms[1]; form['variant.arch'].value = 'i386'; form.flavor.value = 'ssl'; form['facet.doc.html'].click()");
    browser.click(".chooser button");
    assert_eq!(browser.texts("#builds .chosen td:nth-child(-n+2)"), "i386\nssl");
    assert_eq!(
        browser.evaluate("['doc.html', 'doc.man'].map(it => document.forms[1]['facet.' + it].checked)"),
        json!([false, true])
    );
    assert_snapshot!(browser.texts("#actions td:nth-child(2)"), @"
    usr/bin/harbor
    usr/bin/httpd
    usr/share/harbor/icons.svg
    usr/share/locale/fr/harbor.mo
    usr/share/man/man8/harbor.8
    pkg.flavor
    pkg.fmri
    pkg.summary
    variant.arch
    library/tls@3
    ");
    if let Ok(file) = std::env::var("FATPKG_SCREENSHOT") {
        browser.evaluate("scrollTo(0, 0)");
        site.write("screenshot", browser.call("Page.captureScreenshot", json!({}))["data"].as_str().unwrap());
        site.shell(&format!("base64 -d screenshot >{}", shlex::try_quote(&file).unwrap())).ok();
    }

    browser.resize(375, 700);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 375, "it must fit a phone");
    browser.click("#actions a");
    assert_eq!(browser.texts("h1"), "library/tls 3");

    let urls: Vec<&str> =
        browser.seen("Network.requestWillBeSent").map(|it| it["request"]["url"].as_str().unwrap()).collect();
    assert!(urls.len() > 6 && urls.iter().all(|url| url.starts_with(&depot.url) || *url == "data:,"), "{urls:?}");
    assert_eq!(browser.seen("Log.entryAdded").collect::<Vec<_>>(), [&Value::Null; 0]);
}
