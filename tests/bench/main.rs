//! `make bench`: sidegate beside its peers, in one run. docs/performance.md has the method.
#![allow(clippy::unwrap_used)]

mod figure;
mod footprint;
mod idle;
mod load;
mod logins;
mod peers;
mod requests;
mod stage;
mod usage;

use std::process::ExitCode;

use figure::Figure;
use stage::Stage;

const PARTS: [&str; 4] = ["requests", "logins", "idle", "footprint"];

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let chosen = std::env::var("BENCH_PARTS").unwrap_or_else(|_| PARTS.join(" "));
    let chosen: Vec<_> = chosen.split([' ', ',']).collect();
    if let Some(unknown) = chosen.iter().find(|part| !PARTS.contains(part)) {
        eprintln!("BENCH_PARTS names {unknown:?}, which is not one of {PARTS:?}");
        return ExitCode::from(2);
    }

    let stage = Stage::new(std::env::args().nth(1).expect("the path of a release build"));
    let mut figures = Vec::new();
    for part in chosen {
        eprintln!("measuring: {part}");
        figures.extend(match part {
            "requests" => requests::measure(&stage).await,
            "logins" => logins::measure(&stage).await,
            "idle" => idle::measure(&stage).await,
            _ => footprint::measure(&stage).await,
        });
    }

    figure::print(&figures);
    ExitCode::from(u8::from(figures.iter().any(Figure::is_missed)))
}
