//! Keeps a flood of one kind of message from filling the log.

use std::fmt::Display;
use std::sync::Mutex;
use std::time::Duration;

use log::{Level, Log, Metadata, Record};

const LINES: u32 = 5;
const WINDOW: Duration = Duration::from_secs(10);

/// The allowance of one kind of message.
#[derive(Default)]
pub struct LogLimit {
    window_end: Duration,
    lines: u32,
}

impl LogLimit {
    /// The first line over the allowance is replaced by `instead`, and the rest are dropped.
    pub fn log(&mut self, level: Level, line: impl Display, instead: impl Display) {
        let now = crate::sys::now();
        if now >= self.window_end {
            *self = Self { window_end: now + WINDOW, lines: 0 };
        }
        match self.lines {
            ..LINES => log::log!(level, "{line}"),
            LINES => log::log!(level, "{instead}"),
            _ => return,
        }
        self.lines += 1;
    }
}

/// For the BPF programs' diagnostics, of which any frame may cause one.
#[derive(Default)]
pub struct Diagnostics(Mutex<LogLimit>);

impl Log for Diagnostics {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        log::logger().enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if let Ok(mut limit) = self.0.lock() {
            let instead =
                "more from the BPF programs is not logged for now; `l2b show stats` counts it";
            limit.log(record.level(), record.args(), instead);
        }
    }

    fn flush(&self) {}
}
