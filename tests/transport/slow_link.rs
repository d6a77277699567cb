//! A transfer is timed out when it has stalled, and never while it moves.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use fatpkg_test::{Depot, Fault, Relay, Site, noise};

use crate::mock_s3::MockS3;

const STEP: Duration = Duration::from_millis(20);

/// Passes on at most `chunk` bytes a step, and stops for good after `total`.
#[derive(Clone, Copy)]
struct Link {
    chunk: usize,
    total: usize,
}

const FAST: Link = Link { chunk: 1 << 20, total: usize::MAX };

impl Link {
    fn pump(mut self, mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
        let mut buffer = vec![0; self.chunk];
        while self.total > 0 {
            let count = from.read(&mut buffer)?;
            if count == 0 {
                return to.shutdown(Shutdown::Write);
            }
            to.write_all(&buffer[..count])?;
            self.total = self.total.saturating_sub(count);
            if count == self.chunk {
                std::thread::sleep(STEP);
            }
        }
        loop {
            std::thread::park();
        }
    }
}

/// The URL of a loopback server as seen through these links, to it and from it.
fn through(url: &str, up: Link, down: Link) -> String {
    let (upstream, listener) = (url.split('/').nth(2).unwrap().to_owned(), TcpListener::bind("127.0.0.1:0").unwrap());
    let own = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&upstream).unwrap();
            for (link, from, to) in [(up, &client, &server), (down, &server, &client)] {
                let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || link.pump(from, to));
            }
        }
    });
    own
}

/// Each request gets one attempt, so a time-out cannot go unnoticed.
fn variables(endpoint: &str) -> [(&str, &str); 5] {
    [
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
        ("AWS_ENDPOINT_URL", endpoint),
        ("PKG_CLIENT_LOWSPEED_TIMEOUT", "2"),
        ("PKG_CLIENT_MAX_TIMEOUT", "1"),
    ]
}

#[test]
fn an_upload_is_given_up_only_if_it_stalls() {
    let (site, s3) = (Site::in_memory(), MockS3::start());
    site.create(&[], "served");
    site.create(&variables(&s3.url), "s3://bucket/r");
    let depot = Depot::start(&site, "-d served");
    // The kernel takes all of it at once, and it then needs twice the time limit to arrive.
    site.write("large", noise(800_000));
    site.write("app.p5m", "set name=pkg.fmri value=app@1\nfile large path=large mode=0644 owner=root group=bin\n");
    let publish = |up: Link, to_depot: bool| {
        let url = through(if to_depot { &depot.url } else { &s3.url }, up, FAST);
        site.run_with(
            &variables(&url),
            &format!("publish -s {} -d . app.p5m", if to_depot { &url } else { "s3://bucket/r" }),
        )
    };
    std::thread::scope(|scope| {
        for to_depot in [true, false] {
            let publish = &publish;
            scope.spawn(move || {
                let message = publish(Link { chunk: 4000, total: 100_000 }, to_depot).fails(1);
                assert!(message.contains("the server stopped answering"), "{message}");
                publish(Link { chunk: 4000, total: usize::MAX }, to_depot).ok();
            });
        }
    });
    assert_eq!(site.fmris(&[], "served").len(), 1);
    assert_eq!(site.fmris(&variables(&s3.url), "s3://bucket/r").len(), 1);
}

#[test]
fn only_silence_ends_a_download_from_a_bucket() {
    let (site, s3) = (Site::in_memory(), MockS3::start());
    // The relay trickles 20 bytes a second.
    site.write("small", noise(80));
    site.publish("served", "app@1", &["file small path=small"]);
    site.create(&variables(&s3.url), "s3://bucket/r");
    site.run_with(&variables(&s3.url), "recv -s served -d s3://bucket/r app").ok();
    let relay = Relay::to(&s3.url);
    relay.inject("/file/", std::iter::repeat(Fault::Trickle));
    site.create(&[], "copy");
    site.run_with(&variables(&relay.url), "recv -s s3://bucket/r -d copy app").ok();
    assert!(site.stored("copy") == site.stored("served"));
}
