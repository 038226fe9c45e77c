//! A real Redis on loopback, with persistence as the deployment files have it.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::process::{Output, Process};

pub const PASSWORD: &str = "redis-password";

pub fn url(port: u16) -> String {
    format!("redis://:{PASSWORD}@127.0.0.1:{port}")
}

/// Started again on the same port and in the same `dir`, it has its data back.
pub fn start(dir: &Path, port: u16, more: &str) -> Process {
    let settings = "appendonly yes\nappendfsync always\nrepl-diskless-sync-delay 0";
    run(dir, port, &format!("{settings}\nmasterauth {PASSWORD}\n{more}"), &[])
}

pub fn sentinel(dir: &Path, port: u16, name: &str, primary: u16) -> Process {
    let watch = format!(
        "sentinel monitor {name} 127.0.0.1 {primary} 1\nsentinel auth-pass {name} {PASSWORD}"
    );
    run(
        dir,
        port,
        &format!(
            "{watch}\nsentinel down-after-milliseconds {name} 500\nsentinel failover-timeout {name} 2000"
        ),
        &["--sentinel"],
    )
}

fn run(dir: &Path, port: u16, settings: &str, flags: &[&str]) -> Process {
    let home = dir.join(format!("redis-{port}"));
    std::fs::create_dir_all(&home).unwrap();
    std::fs::write(
        home.join("redis.conf"),
        format!("bind 127.0.0.1\nport {port}\nrequirepass {PASSWORD}\n{settings}\n"),
    )
    .unwrap();
    let mut command = Command::new("redis-server");
    command.current_dir(&home).arg(home.join("redis.conf")).args(flags);
    Process::spawn(&mut command, &home.join("log")).listening_on(port, Duration::from_secs(20))
}

pub fn ask(port: u16, command: &str) -> String {
    send(port, command.split(' '))
}

pub fn send<'a>(port: u16, words: impl Iterator<Item = &'a str>) -> String {
    let mut cli = Command::new("redis-cli");
    Output::of(cli.env("REDISCLI_AUTH", PASSWORD).args(["-p", &port.to_string()]).args(words), "")
        .ok()
}
