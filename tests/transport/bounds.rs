//! Downloads end where they should.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fatpkg_test::{Depot, Site};

/// Where the mirror stops by itself, so that a test fails rather than hangs.
const GIVES_UP: u64 = 256 << 20;

/// A server on loopback in front of a depot. It answers requests that have `text` with gzip data that never ends.
struct EndlessMirror {
    url: String,
    sent: Arc<AtomicU64>,
}

impl EndlessMirror {
    fn start(depot: &Depot, text: &'static str, length_header: &'static str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mirror = Self { url: format!("http://{}", listener.local_addr().unwrap()), sent: Arc::default() };
        let (sent, origin) = (Arc::clone(&mirror.sent), depot.url.trim_start_matches("http://").to_owned());
        let answer = move |mut client: TcpStream| -> std::io::Result<()> {
            let lines = BufReader::new(&client).lines().map_while(Result::ok);
            let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
            let Some(request) = head.first() else { return Ok(()) };
            if !request.contains(text) {
                let mut depot = TcpStream::connect(&origin)?;
                write!(depot, "{request}\r\nHost: {origin}\r\nConnection: close\r\n\r\n")?;
                return std::io::copy(&mut depot, &mut client).map(drop);
            }
            write!(client, "HTTP/1.1 200 OK\r\nConnection: close\r\n{length_header}\r\n")?;
            client.write_all(&[0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 2, 0xff])?;
            let empty_blocks = [0, 0, 0, 0xff, 0xff].repeat(10_000);
            while sent.fetch_add(empty_blocks.len() as u64, Ordering::Relaxed) < GIVES_UP {
                client.write_all(&empty_blocks)?;
            }
            Ok(())
        };
        std::thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(answer(client))));
        mirror
    }
}

const HUGE: &str = "Content-Length: 1125899906842624\r\n";

#[test]
fn a_payload_that_never_ends_is_cut_off_on_every_route() {
    let site = Site::new();
    site.publish("r", "p@1", &["file data/x path=f"]);
    site.run("repo create copy").ok();
    let depot = Depot::start(&site, "-d r");
    for (image, length_header) in [("announced", HUGE), ("unannounced", "")] {
        let EndlessMirror { url, sent } = EndlessMirror::start(&depot, "/file/", length_header);
        site.run(&format!("image-create -p {url} {image}")).ok();
        for command in [
            format!("-R {image} install p"),
            format!("recv -s {url} -d copy p"),
            format!("recv -s {url} -d raw --raw p"),
            format!("recv -s {url} -d copy --clone -p test"),
            format!("merge -d copy -s arch=i386,{url}"),
            format!("repo verify -s {url}"),
        ] {
            sent.store(0, Ordering::Relaxed);
            let ran = site.run(&command);
            assert!(
                ran.status == Some(1) && ran.to_string().contains("sizes in its manifest allow"),
                "{command}: {ran}"
            );
            assert!(sent.load(Ordering::Relaxed) < GIVES_UP, "{command}");
        }
    }
    assert!(!site.path("copy/publisher").exists());
}

#[test]
fn a_manifest_that_is_announced_as_too_large_is_not_fetched() {
    let site = Site::new();
    site.publish("r", "p@1", &[]);
    let depot = Depot::start(&site, "-d r");
    let mirror = EndlessMirror::start(&depot, "/manifest/", "Content-Length: 536870913\r\n");
    let message = site.run(&format!("recv -s {} -d raw --raw p", mirror.url)).fails(1);
    assert!(message.contains("larger than the limit of 512 MiB"), "{message}");
    assert!(mirror.sent.load(Ordering::Relaxed) < GIVES_UP);
}
