//! `kwitness user`: maintains the users file of a gateway that checks logins.

use std::fs::{self, File};
use std::io::{IsTerminal, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use kwitness_events::text::printable;

use super::output::{print_stderr, print_stdout};
use super::usage::Usage;
use crate::login::Users;

const MAX_NAME: usize = 255;
const MAX_PASSWORD: usize = 4096;

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  kwitness user add --file users.yaml alice
  vault read -field=password secret/alice | kwitness user add --file users.yaml alice")]
pub(super) enum Command {
    /// Add a user, or change a password. The password is read from the terminal or standard input
    Add(User),
    /// Remove a user. A running proxy then ends that user's sessions
    Remove(User),
    /// List the users' names
    List(UsersFile),
}

#[derive(clap::Args)]
pub(super) struct UsersFile {
    /// The file that a gateway's sasl.usersFile names
    #[arg(long, value_name = "FILE")]
    file: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct User {
    #[command(flatten)]
    users: UsersFile,
    /// The user name, without `User:`
    name: String,
}

pub(super) fn user(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(User { users: UsersFile { file }, name }) => {
            check_name(&name)?;
            let password = read_password()?;
            let is_new = change(&file, true, |users| Ok(users.set(&name, &password)))?;
            print_stderr(format_args!(
                "{} {name}",
                if is_new { "added" } else { "changed the password of" }
            ));
            Ok(())
        }
        Command::Remove(User { users: UsersFile { file }, name }) => {
            change(&file, false, |users| {
                ensure!(users.remove(&name), "{} has no user {name:?}", file.display());
                Ok(())
            })
        }
        Command::List(UsersFile { file }) => Users::read(&file)?
            .names()
            .try_for_each(|name| print_stdout(format_args!("{}", printable(name)))),
    }
}

fn check_name(name: &str) -> Result<(), Usage> {
    let flaw = match name {
        "" => "is empty",
        "*" | "ANONYMOUS" => "has a meaning of its own in Kafka's ACLs",
        _ if name.starts_with("User:") => "must be given without `User:`",
        _ if name.len() > MAX_NAME => "is longer than 255 bytes",
        _ if name.trim() != name || printable(name) != name => {
            "has a control character, or a space at one end"
        }
        _ => return Ok(()),
    };
    Err(Usage(format!("the user name {flaw}")))
}

fn read_password() -> anyhow::Result<String> {
    let mut text = String::new();
    if std::io::stdin().is_terminal() {
        text = rpassword::prompt_password("Password: ")?;
        ensure!(text == rpassword::prompt_password("Again: ")?, "the passwords differ");
    } else {
        let read = std::io::stdin().take(MAX_PASSWORD as u64 + 8).read_to_string(&mut text);
        read.context("cannot read the password from standard input")?;
    }
    let password = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    let is_usable =
        (1..=MAX_PASSWORD).contains(&password.len()) && !password.contains(['\0', '\n']);
    ensure!(
        is_usable,
        Usage(format!("the password must be one line of 1 to {MAX_PASSWORD} bytes"))
    );
    Ok(password.into())
}

/// Replaces the file in one step, so that a proxy never reads half of it.
fn change<T>(
    path: &Path,
    may_create: bool,
    edit: impl FnOnce(&mut Users) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let cannot_write = || format!("cannot write {}", path.display());
    // The folder is locked, since the file itself is replaced.
    let folder = File::open(path.parent().unwrap_or(&path)).with_context(cannot_write)?;
    folder.lock().with_context(cannot_write)?;
    let old = fs::metadata(&path).ok();
    let is_new = old.as_ref().is_none_or(|old| old.len() == 0);
    let mut users = if is_new && may_create { Users::empty() } else { Users::read(&path)? };
    let outcome = edit(&mut users)?;
    let draft = path.with_added_extension("new");
    let replace = || {
        let _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        if let Some(old) = &old {
            std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()))?;
            file.set_permissions(old.permissions())?;
        }
        file.write_all(users.to_yaml().as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        folder.sync_all()
    };
    replace().inspect_err(|_| drop(fs::remove_file(&draft))).with_context(cannot_write)?;
    Ok(outcome)
}
