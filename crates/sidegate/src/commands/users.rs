//! `sidegate users`.

use clap::Subcommand;
use sidegate_auth::session::sign_outs;
use sidegate_auth::users;

use super::{Failure, Outcome, open_app, print, print_table};
use crate::config::Sources;

/// NAME is a login or an email.
#[derive(Subcommand)]
pub enum Command {
    /// List who has signed in, and the names that were added for someone to come
    List,
    /// Let the first person with this login or email in under allow_sign_up = false, and let them
    /// take over a Grafana server admin's account of that name
    Add { name: String },
    /// Sign a user out, and release their login and email for someone else
    Forget { name: String },
    /// End all of a user's sessions
    SignOut { name: String },
}

pub async fn run(sources: &Sources, command: Command) -> Outcome {
    let store = open_app(sources)?.store;
    let unknown = |name: &str| {
        Failure::Failed(format!(
            "{name:?} is not a known login or email; see `sidegate users list`"
        ))
    };
    match command {
        Command::List => {
            let (known, invited) = users::list(&store).await?;
            let known = known.into_iter().map(|user| {
                [
                    user.login,
                    user.email.unwrap_or_default(),
                    user.provider,
                    user.last_seen.to_string(),
                    user.id,
                ]
            });
            let invited = invited
                .into_iter()
                .map(|name| [name, String::new(), String::new(), "not yet".into(), String::new()]);
            print_table(["LOGIN", "EMAIL", "PROVIDER", "LAST SIGN-IN", "ID"], known.chain(invited))
        }
        Command::Add { name } if name.trim().is_empty() || name.contains(char::is_control) => {
            Err(Failure::Usage("the name must be one line of text".into()))
        }
        Command::Add { name } => match users::invite(&store, &name).await? {
            true => print(format_args!("{name} may sign in.")),
            false => print(format_args!("{name} is known already.")),
        },
        Command::Forget { name } => {
            users::forget(&store, &name).await?.then_some(()).ok_or_else(|| unknown(&name))?;
            print(format_args!("{name} is forgotten."))
        }
        Command::SignOut { name } => {
            let user = users::find(&store, &name).await?.ok_or_else(|| unknown(&name))?;
            store.commit(&sign_outs::of_user(&user.id)).await?;
            print(format_args!("{} is signed out everywhere.", user.login))
        }
    }
}
