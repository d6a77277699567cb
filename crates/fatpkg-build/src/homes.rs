//! The directory that each job's package will have in an isolated image, which it must know while it is built.

use fatpkg_image::{Image, ImageError};
use fatpkg_manifest::Fmri;
use fatpkg_plan::{Slot, State};

use crate::error::{BuildError, Result};
use crate::job::Job;
use crate::request::Install;

/// Gives each job the home that its package gets when it is installed.
pub(crate) fn assign(image: &Image, jobs: &mut [Job], install: Install) -> Result<()> {
    // What is only published is built for an image that has no other slot of its name.
    let mut state = if install == Install::Skip { State::default() } else { image.state().clone() };
    let system = image.flavor()?;
    for job in jobs {
        let fmri = Fmri::new(None, &job.recipe.name, Some(job.version.clone()))?;
        if !job.keeps_existing(install, true) {
            let pattern = job.pattern(&format!("/{}", job.recipe.name))?;
            let mut replaced: Vec<Slot> = state.matching(&pattern, &system).into_iter().cloned().collect();
            if replaced.is_empty() {
                replaced.extend(state.slots_of(&job.recipe.name).first().cloned());
            }
            state.slots.retain(|slot| !replaced.contains(slot));
        }
        job.home = Some(state.free_home(&fmri).map_err(ImageError::from)?.to_string());
    }
    Ok(())
}

/// Refuses a state that has a package in another directory than it was built for.
pub(crate) fn check(state: &State, built: &[(&Job, &Fmri)]) -> Result<()> {
    for (job, fmri) in built {
        let slots = state.slots_of(fmri.name()).iter().filter(|slot| slot.fmri == **fmri);
        for directory in slots.filter_map(|slot| Some(slot.home.as_ref()?.directory.as_str())) {
            if job.home.as_deref() != Some(directory) {
                return Err(BuildError::Refused(format!(
                    "{job} was built for {}, but would be installed in /{directory}; build it again",
                    job.prefix()
                )));
            }
        }
    }
    Ok(())
}
