//! Carries object_store's requests with fatpkg's own HTTP client, which tells a slow transfer from a stalled one.
//!
//! It blocks inside futures. That holds nobody up, since each is run by the thread that waits for it.

use std::io::{self, ErrorKind, Read};

use bytes::Bytes;
use fatpkg_net::{Client, Request, network_error};
use http::header::ETAG;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
};
use object_store::{ClientConfigKey, ClientOptions};

/// The header that makes a write a copy of another object.
pub(super) const COPY_SOURCE: &str = "x-amz-copy-source";
const CHUNK: usize = 64 << 10;

#[derive(Debug)]
pub(super) struct Connector(pub(super) Client);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let allows_http = options.get_config_value(&ClientConfigKey::AllowHttp).is_some_and(|value| value == "true");
        Ok(HttpClient::new(Transport { client: self.0.clone(), allows_http }))
    }
}

#[derive(Debug)]
struct Transport {
    client: Client,
    allows_http: bool,
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, body) = request.into_parts();
        let response = self.send(&head, &body.collect().await?.to_bytes())?;
        let is_multipart = head.uri.query().is_some_and(|query| query.contains("uploadId="));
        if is_multipart && head.headers.contains_key(COPY_SOURCE) && response.status().is_success() {
            return with_tag_in_head(response).await;
        }
        Ok(response)
    }
}

impl Transport {
    fn send(&self, head: &http::request::Parts, body: &[u8]) -> Result<HttpResponse, HttpError> {
        if !self.allows_http && head.uri.scheme_str() != Some("https") {
            return Err(http_error(network_error(ErrorKind::Other, "it is not an https: URL")));
        }
        let mut request = Request::from_http(head, body);
        // Putting the parts of a large object together takes a while.
        if head.method == http::Method::POST && head.uri.query().is_some_and(|query| query.contains("uploadId=")) {
            request = request.committing();
        }
        Ok(self.client.send_once(&request).map_err(http_error)?.into_http().map(into_body))
    }
}

/// object_store repeats a request that failed with the kind `Request`, if it may repeat any.
fn http_error(error: io::Error) -> HttpError {
    let is_passing = error.kind() == ErrorKind::ConnectionAborted;
    HttpError::new(if is_passing { HttpErrorKind::Request } else { HttpErrorKind::Unknown }, error)
}

fn into_body(mut reader: impl Read + Send + Sync + 'static) -> HttpResponseBody {
    let mut buffer = vec![0; CHUNK];
    let frames = std::iter::from_fn(move || match reader.read(&mut buffer) {
        Ok(0) => None,
        Ok(count) => Some(Ok(Frame::data(Bytes::copy_from_slice(&buffer[..count])))),
        Err(error) => Some(Err(http_error(error))),
    });
    HttpResponseBody::new(StreamBody::new(futures_util::stream::iter(frames)))
}

/// object_store cannot copy a range, so that is sent as the upload of a part. The answers differ only in where the tag is.
async fn with_tag_in_head(response: HttpResponse) -> Result<HttpResponse, HttpError> {
    let (mut head, body) = response.into_parts();
    let page = body.bytes().await?;
    let text = String::from_utf8_lossy(&page);
    let element = text.split_once("<ETag>").and_then(|(_, rest)| rest.split_once("</ETag>"));
    match element.and_then(|(tag, _)| tag.replace("&quot;", "\"").replace("&#34;", "\"").parse().ok()) {
        Some(tag) => drop(head.headers.insert(ETAG, tag)),
        // S3 answers 200 before it copies, and may fail after that.
        None => head.status = http::StatusCode::INTERNAL_SERVER_ERROR,
    }
    Ok(HttpResponse::from_parts(head, page.into()))
}
