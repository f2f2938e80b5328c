//! A line on a terminal's standard error that shows how a long search is going.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use mra_engine::Rows;

const SILENCE: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_millis(200);
/// Goes to the start of the line, and erases it.
const ERASE: &str = "\r\x1b[K";

/// Awaits `work`, which reads `rows`. The line is gone when this ends or is dropped.
pub async fn showing<T>(rows: &Rows, work: impl Future<Output = T>) -> T {
    if !std::io::stderr().is_terminal() {
        return work.await;
    }
    tokio::select! {
        result = work => result,
        never = show(rows) => match never {},
    }
}

struct Line;

impl Drop for Line {
    fn drop(&mut self) {
        eprint!("{ERASE}");
    }
}

async fn show(rows: &Rows) -> std::convert::Infallible {
    let (start, mut line) = (Instant::now(), None);
    tokio::time::sleep(SILENCE).await;
    loop {
        if let Some(progress) = rows.progress() {
            line.get_or_insert_with(|| Line);
            eprint!("{ERASE}{} s: {progress}", start.elapsed().as_secs());
        }
        tokio::time::sleep(PERIOD).await;
    }
}
