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
        /// Whom it is for, such as prometheus; the audit log names it with each change that it makes
        name: String,
        /// Let it change the fleet too
        #[arg(long, conflicts_with = "job")]
        admin: bool,
        /// Let it approve new releases, and use no other route
        #[arg(long, group = "job")]
        approve: bool,
        /// Let it enrol new devices, and use no other route
        #[arg(long, group = "job", alias = "enroll")]
        enrol: bool,
        /// Limit --approve or --enrol to this model; repeat for more [default: every model]
        #[arg(long, requires = "job", conflicts_with = "admin")]
        model: Vec<String>,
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
            Self::Add { name, admin, approve, enrol, model, until } => {
                let roles = [(admin, Role::Admin), (approve, Role::Approve), (enrol, Role::Enrol)];
                let role =
                    roles.into_iter().find_map(|(is_chosen, role)| is_chosen.then_some(role)).unwrap_or(Role::ReadOnly);
                add(options, &AccessToken { name, role, created: Clock::system().now(), until, models: model })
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
        let models = if token.models.is_empty() { String::new() } else { format!(" {}", token.models.join(",")) };
        [token.name.clone(), format!("{}{models}", token.role), token.created.to_string(), cell(token.until)]
    };
    match tokens[..] {
        _ if options.json => output::json(&tokens),
        [] => output::line("No tokens. Make one with `avow-verifier token add NAME`."),
        _ => output::write(output::table(["TOKEN", "ROLE", "CREATED", "UNTIL"], tokens.iter().map(row)).as_bytes()),
    }
}
