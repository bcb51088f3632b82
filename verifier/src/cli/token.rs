//! `token …`

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::{output, process};
use serde_json::json;

use super::GlobalOptions;
use super::show::cell;
use crate::clock::Clock;
use crate::model::{AccessToken, Role};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a token that can read, and print it; it cannot be shown again
    #[command(alias = "create")]
    Add {
        /// Whom it is for, such as prometheus; the log names it with each change that it makes
        name: String,
        /// Let it change the fleet too
        #[arg(long)]
        admin: bool,
        /// When it stops working: a date, or a time from now such as 90d [default: never]
        #[arg(long, value_name = "DATE", value_parser = super::parse_end_from_now)]
        until: Option<Time>,
    },
    /// List the tokens, without their secrets
    List,
    /// End a token at once, with its sign-ins and streams
    Revoke {
        /// The token's name
        name: String,
    },
}

impl Command {
    pub(super) fn run(self, options: &GlobalOptions) -> Result<()> {
        match self {
            Self::Add { name, admin, until } => {
                let role = if admin { Role::Admin } else { Role::ReadOnly };
                add(options, &AccessToken { name, role, created: Clock::system().now(), until })
            }
            Self::List => list(options),
            Self::Revoke { name } => {
                options.open()?.revoke_access_token(&name)?;
                output::report(options.json, &json!({"name": name}), &format!("Revoked the token {name}."))
            }
        }
    }
}

fn add(options: &GlobalOptions, token: &AccessToken) -> Result<()> {
    let secret = options.create()?.grant(token)?;
    if options.json {
        let mut report = json!(token);
        report["token"] = secret.into();
        return output::json(&report);
    }
    process::remark(&format!("This is the {} token {}. Keep it: only its hash is stored.", token.role, token.name));
    output::line(&secret)
}

fn list(options: &GlobalOptions) -> Result<()> {
    let tokens = options.open()?.read(|view| view.access_tokens())?;
    let row = |token: &AccessToken| {
        [token.name.clone(), token.role.to_string(), token.created.to_string(), cell(token.until)]
    };
    match tokens[..] {
        _ if options.json => output::json(&tokens),
        [] => output::line("No tokens. Make one with `avow-verifier token add NAME`."),
        _ => output::write(output::table(["TOKEN", "ROLE", "CREATED", "UNTIL"], tokens.iter().map(row)).as_bytes()),
    }
}
