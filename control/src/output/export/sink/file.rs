//! Files that appear whole under their final name, and never replace another.

use std::ffi::OsString;
use std::fs::Permissions;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use icefloe_config::Export;
use tempfile::NamedTempFile;
use tracing::{debug, info};

use super::rotation::{Retention, period_start, stamp, tagged};
use crate::output::export::queue::Entry;
use crate::output::export::sender::{Session, Sink};

/// One file, or one for each period of rotation.
pub struct Files {
    path: PathBuf,
    rotate: Option<Duration>,
    part: Option<Part>,
    retention: Option<Retention>,
    /// Whether the retention has been applied since the start.
    pruned: bool,
}

impl Files {
    pub fn create(path: &Path, export: &Export) -> io::Result<Self> {
        if path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(ErrorKind::IsADirectory.into());
        }
        let (rotate, retention) = (export.rotate, Retention::of(export));
        let part = Part::create(path, rotate.map(period_start))?;
        Ok(Self { path: path.to_owned(), rotate, part: Some(part), retention, pruned: false })
    }

    fn prune(&mut self) {
        self.pruned = true;
        if let Some(retention) = &self.retention {
            retention.apply(&self.path);
        }
    }
}

impl Sink for Files {
    fn prepare(&mut self) -> io::Result<Option<Session>> {
        // Not in `create`, since a config that is only checked, or is refused, must remove nothing.
        if !self.pruned {
            self.prune();
        }
        if self.part.is_some() {
            return Ok(None);
        }
        self.part = Some(Part::create(&self.path, self.rotate.map(period_start))?);
        Ok(Some(Session::New))
    }

    fn send(&mut self, message: &[u8], _: &[Entry]) -> io::Result<()> {
        self.part.as_mut().ok_or(ErrorKind::NotConnected)?.append(message)
    }

    fn should_rotate(&self) -> bool {
        self.part.as_ref().is_some_and(|part| part.period != self.rotate.map(period_start))
    }

    fn close(&mut self) -> io::Result<()> {
        let published = self.part.take().map_or(Ok(()), Part::publish);
        self.prune();
        published
    }
}

/// A file that is being written, under a hidden name of its own.
struct Part {
    file: NamedTempFile,
    target: PathBuf,
    period: Option<SystemTime>,
    /// The bytes of the whole messages in it.
    length: u64,
    /// Whether the last write has worked. An empty file is kept only then: without its header, or as a `.gz` of no
    /// bytes, readers would refuse it.
    is_written: bool,
}

impl Part {
    fn create(path: &Path, period: Option<SystemTime>) -> io::Result<Self> {
        let target = period.map_or_else(|| path.to_owned(), |start| tagged(path, &stamp(start)));
        let mut prefix = OsString::from(".");
        prefix.extend([target.file_name().unwrap_or_default(), ".".as_ref()]);
        let file = tempfile::Builder::new()
            .prefix(&prefix)
            .suffix(".part")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(target.parent().unwrap_or(Path::new(".")))
            // The hidden name, which the error would add, means nothing to the user.
            .map_err(|cause| io::Error::from(cause.kind()))?;
        Ok(Self { file, target, period, length: 0, is_written: false })
    }

    fn append(&mut self, message: &[u8]) -> io::Result<()> {
        let written = self.file.as_file().write_all_at(message, self.length);
        self.is_written = written.is_ok();
        if let Err(cause) = written {
            self.file.as_file().set_len(self.length)?;
            return Err(cause);
        }
        self.length += message.len() as u64;
        // Once it holds data, nothing may delete it.
        self.file.disable_cleanup(self.length > 0);
        Ok(())
    }

    /// Gives the file its final name, or the first free one like it.
    fn publish(self) -> io::Result<()> {
        let Self { mut file, target, length, is_written, .. } = self;
        if !is_written && length == 0 {
            return Ok(());
        }
        let hidden = file.path().to_owned();
        let explain = |cause: io::Error| {
            let remedy = "fix its disk or directory, and rename it if it is still there";
            io::Error::new(cause.kind(), format!("cannot finish {hidden:?} as {target:?}: {cause}; {remedy}"))
        };
        file.as_file().sync_data().map_err(explain)?;
        let mut name = target.clone();
        for number in 1u64.. {
            match file.persist_noclobber(&name) {
                Ok(_) => break,
                Err(taken) if taken.error.kind() == ErrorKind::AlreadyExists => file = taken.file,
                Err(other) => return Err(explain(other.error)),
            }
            name = tagged(&target, &format!(".{number}"));
        }
        if name == target {
            debug!("wrote {name:?}");
        } else {
            info!("wrote {name:?}, because {target:?} exists");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_whose_period_ends_before_its_header_is_not_kept() {
        let directory = tempfile::tempdir().unwrap();
        let create = || Part::create(&directory.path().join("flows.json"), None).unwrap();
        create().publish().unwrap();
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
        // JSON's header is empty.
        let mut part = create();
        part.append(b"").unwrap();
        part.publish().unwrap();
        assert!(directory.path().join("flows.json").exists());
    }
}
