//! What users do with an image's databases: queries, imports and exports, recipes, and the site's choices.

mod choices;
mod describe;
mod import;
mod pkgjam;
mod query;
mod recipes;

pub use choices::Outside;
pub(crate) use choices::check_outside;
pub use import::Imported;
pub use query::{Answer, SavedQuery};
pub use recipes::{BuildOption, Need, Recipe};
