//! One document from the web, such as a revocation list.

use std::sync::Arc;

use super::http::{Client, Download, Request};
use crate::Access;
use crate::error::Result;

pub(crate) fn fetch_url(url: &str, access: &Access, limit: u64) -> Result<Vec<u8>> {
    let (client, request) = (Arc::new(Client::new(access)?), Request::get(url.to_owned()));
    let response = client.send(&request)?;
    if response.status() != 200 {
        return Err(request.refused(response));
    }
    let mut bytes = Vec::new();
    Download::new(&client, request, response).save(&mut bytes, limit).map(|_| bytes)
}

impl Access {
    /// Downloads what is at an `http:` or `https:` URL, unless it has more than `limit` bytes. No token is sent.
    pub fn fetch(&self, url: &str, limit: u64) -> Result<Vec<u8>> {
        fetch_url(url, self, limit)
    }
}
