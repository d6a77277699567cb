//! Why a request was not carried out, and how the client is told.

use std::fmt::Display;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fatpkg_manifest::BadValue;
use fatpkg_manifest::with_causes;
use fatpkg_repo::RepoError;
use fatpkg_repo::serving::TransactionError;
use maud::html;

pub(crate) type HttpResult<T = Response> = Result<T, HttpError>;

#[derive(Clone, Debug)]
pub(crate) struct HttpError {
    pub(crate) status: StatusCode,
    pub(crate) message: String,
    /// For the error log only, since it names the depot's own files.
    pub(crate) cause: Option<String>,
}

impl HttpError {
    pub(crate) fn new(status: StatusCode, message: impl Display) -> Self {
        Self { status, message: message.to_string(), cause: None }
    }

    pub(crate) fn bad(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }

    pub(crate) fn logged(self) -> Self {
        Self { cause: self.cause.or_else(|| Some(self.message.clone())), ..self }
    }

    pub(crate) fn internal(error: &dyn std::error::Error) -> Self {
        let message = "the depot cannot read or write its repository; its error log says why";
        Self { cause: Some(with_causes(error)), ..Self::new(StatusCode::INTERNAL_SERVER_ERROR, message) }
    }
}

impl From<BadValue> for HttpError {
    fn from(error: BadValue) -> Self {
        Self::bad(error)
    }
}

impl From<RepoError> for HttpError {
    fn from(error: RepoError) -> Self {
        Self::internal(&error)
    }
}

impl From<TransactionError> for HttpError {
    fn from(error: TransactionError) -> Self {
        match error {
            TransactionError::TooMany(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
            TransactionError::TooLarge { .. } => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            TransactionError::Repository(RepoError::UnknownPublisher { publisher, .. }) => {
                Self::bad(format!("this depot cannot hold packages of the publisher `{publisher}`"))
            }
            TransactionError::Repository(error @ (RepoError::AlreadyPublished(_) | RepoError::Overtaken(_))) => {
                Self::bad(error)
            }
            TransactionError::Repository(error) => error.into(),
            _ => Self::bad(error),
        }
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        // pkg5's client reads this as XML, and shows its paragraphs.
        let page = html! { html { body { h1 { (self.status) } @for line in self.message.lines() { p { (line) } } } } };
        let mut response = (self.status, page).into_response();
        let headers = response.headers_mut();
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        match self.status {
            StatusCode::UNAUTHORIZED => headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            StatusCode::SERVICE_UNAVAILABLE => headers.insert(header::RETRY_AFTER, HeaderValue::from_static("2")),
            _ => None,
        };
        response.extensions_mut().insert(self);
        response
    }
}
