//! Making an archive that pkg5 reads.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{INDEX, VERSION_COMMENT};
use crate::config::Config;
use crate::error::{At, RepoError, Result};
use crate::{Location, Progress, Property, PropertyValue, Repository, RepositoryVersion, Unit};

const BLOCK: u64 = 512;

/// A `.p5p` archive in the making. Packages go into a repository beside it, and the file appears, whole, at
/// [`finish`](Self::finish). If this is dropped before, nothing is left.
#[derive(Debug)]
pub struct NewArchive {
    path: PathBuf,
    repository: Repository,
    work: TempDir,
}

struct Member {
    name: String,
    /// `None` for a directory.
    size: Option<u64>,
}

fn exists(path: &Path) -> RepoError {
    RepoError::Refused(format!("`{}` already exists, and an archive cannot be added to", path.display()))
}

impl NewArchive {
    /// Starts an archive at a path where there is nothing yet.
    pub fn begin(path: &Path) -> Result<Self> {
        if path.symlink_metadata().is_ok() {
            return Err(exists(path));
        }
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        fs::metadata(parent).at("write", path)?;
        let work = TempDir::with_prefix_in(".fatpkg-archive-", parent).at("write", path)?;
        let repository = Repository::create(&work.path().join("repository").as_path().into(), RepositoryVersion::V4)?;
        Ok(Self { path: path.into(), repository, work })
    }

    /// Starts an archive if `location` is named as one, and is not a directory.
    pub fn begin_if_named(location: &Location) -> Result<Option<Self>> {
        let is_archive = |path: &&Path| path.extension().is_some_and(|it| it == "p5p") && !path.is_dir();
        location.path().filter(is_archive).map(Self::begin).transpose()
    }

    /// Where the packages are to be put.
    pub fn repository(&self) -> &Repository {
        &self.repository
    }

    /// Writes the archive. The same packages give the same bytes.
    pub fn finish(self, progress: &dyn Progress) -> Result<()> {
        let (root, publishers) = (self.work.path().join("repository"), self.repository.publishers()?);
        let mut members = vec![Member { name: "publisher".into(), size: None }];
        for publisher in &publishers {
            members.push(Member { name: format!("publisher/{publisher}"), size: None });
            for part in ["pkg", "file", "merged", "pub.p5i"] {
                collect(&root, format!("publisher/{publisher}/{part}"), &mut members)?;
            }
        }
        if let Some(first) = publishers.first()
            && matches!(self.repository.default_publisher(), Ok(None))
        {
            let value = PropertyValue::Text(first.to_string());
            self.repository.set_properties(&[Property {
                section: "publisher".into(),
                name: "prefix".into(),
                value,
            }])?;
        }
        collect(&root, Config::key(RepositoryVersion::V4).into(), &mut members)?;

        progress.stage("Archiving", members.iter().filter_map(|member| member.size).sum(), Unit::Bytes);
        let draft = self.work.path().join("archive");
        write(&draft, &root, &members, progress).at("write", &self.path)?;
        match tempfile::TempPath::try_from_path(draft).and_then(|it| Ok(it.persist_noclobber(&self.path)?)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(exists(&self.path)),
            other => other.and_then(|()| File::open(self.work.path().join(".."))?.sync_all()).at("write", &self.path),
        }
    }
}

/// Adds `name`, if it is there, and all below it in order.
fn collect(root: &Path, name: String, members: &mut Vec<Member>) -> Result<()> {
    let path = root.join(&name);
    let info = match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        other => other.at("read", &path)?,
    };
    members.push(Member { name: name.clone(), size: info.is_file().then_some(info.len()) });
    if info.is_dir() {
        let entries = path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let mut entries: Vec<_> = entries.at("list", &path)?;
        entries.sort();
        for entry in entries {
            collect(root, format!("{name}/{}", entry.display()), members)?;
        }
    }
    Ok(())
}

/// A member's header, after an extended one if it needs that.
fn headers(member: &Member, comment: Option<&str>) -> io::Result<Vec<u8>> {
    let mut builder = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_ustar();
    let field = &mut header.as_old_mut().name;
    let fitting = member.name.len().min(field.len());
    field[..fitting].copy_from_slice(&member.name.as_bytes()[..fitting]);
    let long_name = (fitting < member.name.len()).then_some(("path", member.name.as_bytes()));
    builder.append_pax_extensions(long_name.into_iter().chain(comment.map(|text| ("comment", text.as_bytes()))))?;
    let (kind, mode) =
        if member.size.is_some() { (tar::EntryType::Regular, 0o644) } else { (tar::EntryType::Directory, 0o755) };
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_size(member.size.unwrap_or(0));
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(0);
    header.set_username("root")?;
    header.set_groupname("root")?;
    header.set_cksum();
    Ok([builder.get_ref(), &header.as_bytes()[..]].concat())
}

fn write(draft: &Path, root: &Path, members: &[Member], progress: &dyn Progress) -> io::Result<()> {
    let (mut index, mut offset) = (Vec::new(), 0);
    for member in members {
        let (size, kind) = member.size.map_or((0, '5'), |size| (size, '0'));
        let room = headers(member, None)?.len() as u64 + size.next_multiple_of(BLOCK);
        writeln!(index, "{}\0{offset}\0{room}\0{size}\0{kind}\0", member.name)?;
        offset += room;
    }
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    let index = packed.write_all(&index).and_then(|()| packed.finish())?;

    let mut out = BufWriter::with_capacity(256 << 10, File::create_new(draft)?);
    let mut append = |member: &Member, comment, content: &mut dyn Read| {
        let size = member.size.unwrap_or(0);
        out.write_all(&headers(member, comment)?)?;
        if io::copy(content, &mut out)? != size {
            return Err(io::Error::other(format!("`{}` changed meanwhile", member.name)));
        }
        out.write_all(&[0; BLOCK as usize][..(size.next_multiple_of(BLOCK) - size) as usize])
    };
    let comment = format!("{VERSION_COMMENT}0");
    append(&Member { name: INDEX.into(), size: Some(index.len() as u64) }, Some(&comment), &mut &index[..])?;
    for member in members {
        match member.size {
            Some(_) => append(member, None, &mut File::open(root.join(&member.name))?)?,
            None => append(member, None, &mut io::empty())?,
        }
        progress.advance(member.size.unwrap_or(0));
    }
    out.write_all(&[0; 2 * BLOCK as usize])?;
    out.into_inner()?.sync_all()
}
