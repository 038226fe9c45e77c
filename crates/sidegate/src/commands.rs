//! The command line.

mod check;
mod explain;
mod gateway;
mod import;
mod init;
mod keys;
mod secrets;
mod serve;
mod users;

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use sidegate_config::saved::Saved;
use sidegate_config::{Config, ConfigError, Sources};
use sidegate_core::Denial;
use sidegate_store::{Store, StoreError};

use crate::app::{App, ProcessState};

/// How long a command waits to learn what became of a write that the store did not answer.
const FOLLOW_UP_WAIT: Duration = Duration::from_secs(10);

/// Single sign-on, API keys and a data source proxy in front of Grafana or any HTTP app.
#[derive(Parser)]
#[command(
    name = "sidegate",
    version,
    after_help = "Exit codes: 0 success, 1 a negative answer or a failure, 2 bad usage or config."
)]
pub struct Cli {
    /// The config file [default: sidegate.toml]
    #[arg(long, short, global = true, env = "SIDEGATE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a first config and its session secret
    Init(init::Arguments),
    /// Run the proxy
    Serve,
    /// Validate the config
    Check {
        /// Also try the providers, the upstream, the store and Grafana
        #[arg(long)]
        online: bool,
    },
    /// Show what a login with these claims gets, and why
    Explain(explain::Arguments),
    /// Print a config for Grafana's files or oauth2-proxy's
    ///
    /// Grafana's are grafana.ini, provisioning YAML, plugin.json and saved SSO settings.
    /// oauth2-proxy's are its config file, an env file, a compose file or Kubernetes manifests.
    Import {
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Print a gateway's recipe, with this config's headers and paths
    Gateway { name: gateway::Gateway },
    /// Print a new session secret
    Keygen {
        /// Print a secret name for the user header instead
        #[arg(long)]
        header: bool,
    },
    /// Seal standard input as a $__enc{…} value for the config
    Encrypt,
    /// Manage API keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Manage known users
    #[command(subcommand)]
    Users(users::Command),
    /// Ask the running server whether it is ready
    Healthcheck,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Why a command did not succeed. Its message goes to standard error.
pub enum Failure {
    /// Exit code 2.
    Usage(String),
    /// Exit code 1.
    Failed(String),
    /// Exit code 1, with the answer already printed.
    Negative,
}

/// How a command ends, which decides the exit code.
pub type Outcome = Result<(), Failure>;

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.0.join("\nerror: "))
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<Denial> for Failure {
    fn from(denial: Denial) -> Self {
        if denial.reason.status() == 400 {
            Self::Usage(denial.to_string())
        } else {
            Self::Failed(denial.to_string())
        }
    }
}

impl Cli {
    /// Runs the command to its end, and reports any failure.
    pub fn run(self) -> ExitCode {
        let sources = Sources::from_process(self.config.clone());
        let outcome = match self.command {
            Command::Init(arguments) => init::run(self.config, arguments),
            Command::Completions { shell } => print_completions(shell),
            Command::Serve => serve::run(sources),
            Command::Check { online } => block_on(check::run(&sources, online)),
            Command::Explain(arguments) => explain::run(&sources, &arguments),
            Command::Import { files } => import::run(&files),
            Command::Gateway { name } => gateway::run(&sources, name),
            Command::Keygen { header } => secrets::keygen(header),
            Command::Encrypt => secrets::encrypt(&sources),
            Command::Keys(command) => manage(&sources, async |app| keys::run(app, command).await),
            Command::Users(command) => manage(&sources, async |app| users::run(app, command).await),
            Command::Healthcheck => block_on(check::health(&sources)),
        };

        let (code, message) = match outcome {
            Ok(()) => return ExitCode::SUCCESS,
            Err(Failure::Negative) => return ExitCode::FAILURE,
            Err(Failure::Failed(message)) => (1, message),
            Err(Failure::Usage(message)) => (2, message),
        };
        tell(format_args!("error: {message}"));
        ExitCode::from(code)
    }
}

/// A line on standard output. Unlike `println!` it doesn't panic when a pipe closes.
pub fn print(line: impl Display) -> Outcome {
    writeln!(std::io::stdout(), "{line}")
        .map_err(|error| Failure::Failed(format!("can't write the output: {error}")))
}

/// A line on standard error, where a failure has nowhere left to be reported.
pub fn tell(line: impl Display) {
    _ = writeln!(std::io::stderr(), "{line}");
}

fn print_completions(shell: clap_complete::Shell) -> Outcome {
    // Through a buffer, since the generator panics if it can't write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "sidegate", &mut script);
    print(String::from_utf8_lossy(&script).trim_end())
}

/// With one worker, tasks run on the calling thread.
fn runtime(workers: usize) -> Result<tokio::runtime::Runtime, Failure> {
    let mut builder = match workers {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    // Longer turns between polls for I/O make larger batches under load, which cost less per request.
    builder.event_interval(256);
    let built = builder.worker_threads(workers).max_blocking_threads(32).enable_all().build();
    built.map_err(|error| Failure::Failed(format!("can't start: {error}")))
}

fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    runtime(1)?.block_on(work)
}

/// Runs `command` with an app on the server's own store.
fn manage(sources: &Sources, command: impl AsyncFnOnce(&App) -> Outcome) -> Outcome {
    let config = Config::read(sources, &Saved::default())?;
    if !config.store.location.is_durable() {
        return Err(Failure::Failed("[store] path is \":memory:\", which keeps nothing and which no command can reach; use a file or Redis".into()));
    }

    crate::logging::start(config.log);
    let store = Store::open(&config.store.location)?;
    let process_state = ProcessState::default();
    let app = App::new(config, None, store, &process_state, None)?;

    block_on(async {
        let outcome = command(&app).await;
        process_state.tasks.close();
        if tokio::time::timeout(FOLLOW_UP_WAIT, process_state.tasks.wait()).await.is_err() {
            tell(
                "warning: the store has not said whether the change was made; check when it is back",
            );
        }
        outcome
    })
}

/// Columns padded to their widest cell.
fn print_table<const N: usize>(
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Outcome {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });

    for row in &rows {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        print(cells.join("  ").trim_end())?;
    }
    Ok(())
}
