//! Where messages go.

mod collector;
mod compress;
mod file;
#[cfg(feature = "kafka")]
mod kafka;
mod pipe;
mod rotation;
mod tcp;
mod udp;

use std::io::{self, ErrorKind};
use std::path::Path;

use icefloe_config::{Compression, Destination, Export};

use self::collector::Collector;
pub use self::collector::check_source;
use super::Error;
use super::sender::Sink;

/// The sink of this export. A path is tried now, and a collector or a broker by the export's own thread.
pub fn open(export: &Export) -> Result<Box<dyn Sink>, Error> {
    Ok(match &export.to {
        Destination::Udp(name) => Box::new(udp::Udp::new(Collector::new(name, export), export)),
        Destination::Tcp(name) => Box::new(tcp::Tcp::new(Collector::new(name, export))),
        Destination::Kafka { brokers, topic } => open_topic(brokers, topic, export)
            .map_err(|cause| Error::Kafka { name: export.name.clone(), cause })?,
        Destination::Stdout => Box::new(pipe::Pipe::stdout()),
        Destination::File(path) => open_path(path, export).map_err(|cause| Error::Unwritable {
            name: export.name.clone(),
            path: path.clone(),
            cause,
        })?,
    })
}

fn open_path(path: &Path, export: &Export) -> io::Result<Box<dyn Sink>> {
    let plain: Box<dyn Sink> = if pipe::is_pipe(path) {
        Box::new(pipe::Pipe::open(path)?)
    } else {
        Box::new(file::Files::create(path, export)?)
    };
    Ok(match Compression::of(path) {
        Some(compression) => Box::new(compress::Compressed::new(plain, compression)?),
        None => plain,
    })
}

#[cfg(feature = "kafka")]
fn open_topic(brokers: &str, topic: &str, export: &Export) -> Result<Box<dyn Sink>, String> {
    Ok(Box::new(kafka::Topic::new(brokers, topic, export)?))
}

#[cfg(not(feature = "kafka"))]
fn open_topic(_: &str, _: &str, _: &Export) -> Result<Box<dyn Sink>, String> {
    Err("this build has no Kafka; install librdkafka-dev and build with `--features kafka`".to_owned())
}

/// Fails if the export's file could not be begun or its credentials read, and leaves nothing behind.
pub fn check(export: &Export) -> Result<(), Error> {
    match &export.to {
        // Opening and closing a FIFO would end its reader.
        Destination::File(path) if !pipe::is_pipe(path) => open(export).map(drop),
        Destination::Kafka { .. } => open(export).map(drop),
        _ => Ok(()),
    }
}

/// What to do about a path that cannot be written.
pub fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::NotFound => "create its directory, or change `to`",
        ErrorKind::PermissionDenied => "let this user write in its directory, or change `to`",
        ErrorKind::ReadOnlyFilesystem => "change `to`; the systemd unit may write only in /var/lib/icefloe",
        ErrorKind::IsADirectory => "add a file's name to `to`",
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "make room on its disk, or change `to`",
        _ => "change `to`",
    }
}
