//! A server's answer.

use std::fmt;
use std::io::{self, Read};

use ureq::http::StatusCode;

use crate::retry::AttemptError;

/// An answer whose body has not been read.
#[derive(Debug)]
pub struct Response(pub(crate) ureq::http::Response<ureq::Body>);

/// An answer that will not do, with what its page says.
#[derive(Debug)]
pub struct Refusal {
    pub(crate) status: StatusCode,
    message: String,
}

impl Response {
    /// Its status code.
    pub fn status(&self) -> u16 {
        self.0.status().as_u16()
    }

    /// The first value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.0.headers().get(name)?.to_str().ok()
    }

    /// Every header whose value is text. The names are in lower case.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.headers().iter().filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)))
    }

    /// Reads a short body to its end, which lets the connection be used again.
    pub fn discard(self) {
        self.page();
    }

    /// Reads the body as an error page.
    pub fn into_refusal(self) -> Refusal {
        Refusal { status: self.0.status(), message: error_summary(&self.page()) }
    }

    /// For another library. Reading the body fails as [`send_once`](crate::Client::send_once) does.
    pub fn into_http(self) -> ureq::http::Response<impl Read + Send + Sync + 'static> {
        self.0.map(|body| Body(body.into_reader()))
    }

    fn page(self) -> String {
        let mut page = Vec::new();
        // Whatever came before a failure is still worth showing.
        let _ = self.0.into_body().into_reader().take(64 << 10).read_to_end(&mut page);
        String::from_utf8_lossy(&page).into_owned()
    }
}

struct Body(ureq::BodyReader<'static>);

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| AttemptError::from(ureq::Error::from(error)).into_io())
    }
}

impl Refusal {
    /// The [summary](error_summary) of its page.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separator = if self.message.is_empty() { "" } else { ": " };
        write!(f, "the server answered {}{separator}{}", self.status, self.message)
    }
}

/// The message of an error page, in HTML, XML or plain text, fit to be shown on a terminal.
pub fn error_summary(page: &str) -> String {
    let between = |start: &str, end: &str| Some(page.split_once(start)?.1.split_once(end)?.0);
    let part = between("<Message>", "</Message>").or_else(|| between("<p>", "</p>"));
    let text = part.unwrap_or(if page.trim_start().starts_with('<') { "" } else { page });
    let entities = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&#x27;", "'"), ("&#39;", "'"), ("&amp;", "&")];
    let text = entities.iter().fold(text.to_owned(), |text, (entity, character)| text.replace(entity, character));
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    words.chars().filter(|c| !c.is_control()).take(600).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_page_is_cut_down_to_its_message() {
        assert_eq!(
            error_summary("<html><h2>400</h2><p>No &#x27;a&#x27;\n here\x1b</p><p>Powered by</p>"),
            "No 'a' here"
        );
        assert_eq!(error_summary("<html><h1>502</h1></html>"), "");
    }
}
