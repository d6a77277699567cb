//! Conary flavors: what a build was made with, and what a machine wants.
//!
//! Variants are matched exactly, but flavors are ranked: each build of a package is scored against the machine,
//! and the best one is taken.
//!
//! ```
//! use fatpkg_flavor::{Flavor, Preference};
//!
//! let builds: Vec<Flavor> = vec!["is: x86_64".parse()?, "is: x86_64(avx2)".parse()?];
//! let machine = Preference::new("is: x86_64(avx2,sse4_2)".parse()?);
//! assert_eq!(machine.choose(&builds), Some(&builds[1]));
//! # Ok::<(), fatpkg_flavor::FlavorError>(())
//! ```

mod choose;
mod flavor;
mod overrides;
mod parse;
mod score;

pub use choose::{Preference, WordSize, baseline};
pub use flavor::{Flavor, Sense};
pub use overrides::Override;
pub use parse::FlavorError;
pub use score::Term;
