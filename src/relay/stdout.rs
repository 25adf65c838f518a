//! One event a line, where no broker is named.

use std::{
    fs::File,
    io::{BufWriter, Read, Write},
    os::{
        fd::AsFd,
        unix::fs::{FileExt, FileTypeExt, MetadataExt},
    },
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;

use super::{reporter::StatusReporter, sink::Sink};
use crate::{
    store::{DeliveryOutcome, Outgoing},
    text,
};

pub struct Stdout {
    /// Not std's handle, which reports success when stdout is closed.
    file: Arc<File>,
    /// A write that failed may have left half a line.
    mid_line: bool,
}

impl Sink for Stdout {
    /// Whether stdout has been opened before, and so has failed.
    type Target = bool;

    async fn connect(was_open: &mut bool) -> Result<Self> {
        let after_failure = std::mem::replace(was_open, true);
        let file =
            File::from(std::io::stdout().as_fd().try_clone_to_owned().context("stdout is closed")?);
        // Where stdout is closed at the start, Rust opens the null device in its place, and unlike
        // a shell's `>/dev/null` it opens it for reading too.
        let (ours, null) = (file.metadata()?, std::fs::metadata("/dev/null"));
        let is_null =
            ours.file_type().is_char_device() && null.is_ok_and(|it| it.rdev() == ours.rdev());
        ensure!(
            !is_null || (&file).read(&mut [0]).is_err(),
            "stdout is closed; set `amqp.urls`, or redirect it"
        );
        // A process that was killed while it wrote may have left half a line in a file.
        let mut last = [b'\n'];
        if let (true, Some(end)) = (ours.is_file(), ours.len().checked_sub(1)) {
            let _ = File::open("/dev/stdout").and_then(|it| it.read_exact_at(&mut last, end));
        }
        Ok(Self { file: file.into(), mid_line: after_failure || last != [b'\n'] })
    }

    fn name(&self) -> &str {
        "stdout"
    }

    async fn send(
        &mut self,
        batch: &[Outgoing],
        _: &mut StatusReporter,
    ) -> Result<Vec<DeliveryOutcome>> {
        let (file, mid_line) = (self.file.clone(), std::mem::take(&mut self.mid_line));
        let events: Vec<_> = batch.iter().map(|event| event.json.clone()).collect();
        let written = tokio::task::spawn_blocking(move || write_lines(&file, mid_line, &events));
        written.await?.context("cannot write to stdout")?;
        Ok(vec![DeliveryOutcome::Delivered(None); batch.len()])
    }
}

fn write_lines(file: &File, mid_line: bool, events: &[Bytes]) -> Result<()> {
    let mut lines = BufWriter::with_capacity(64 << 10, file);
    if mid_line {
        lines.write_all(b"\n")?;
    }
    for event in events {
        if text::is_surely_printable(event) {
            lines.write_all(event)?;
        } else {
            lines.write_all(text::printable_json(str::from_utf8(event)?).as_bytes())?;
        }
        lines.write_all(b"\n")?;
    }
    Ok(lines.flush()?)
}
