//! An HTTP client that follows redirects, tries again within bounds, and resumes downloads, with its proxy and TLS
//! settings. It knows nothing of packages.
//!
//! ```no_run
//! use fatpkg_net::{Client, Settings};
//!
//! let client = Client::new(&Settings::default())?;
//! let list = client.fetch("https://ca.example.org/root.crl", 1 << 20)?;
//! # Ok::<(), fatpkg_net::Error>(())
//! ```

pub mod pem;

mod agent;
mod client;
mod download;
mod error;
mod forward;
mod proxy;
mod request;
mod response;
mod retry;
mod settings;
mod tcp;
mod tls;

pub use client::Client;
pub use download::Download;
pub use error::{Error, cause_of_unknown_outcome, is_read_failure, network_error, unknown_outcome};
pub use request::{Request, is_web_url, without_password};
pub use response::{Refusal, Response, error_summary};
pub use retry::{random, sleep_with_jitter};
pub use settings::{Limits, Settings, env_seconds, env_value};
pub use tls::ca_certificates;
