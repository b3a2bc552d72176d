//! `postern role apply` and `postern role set`: ask the gateway for a plan, then carry it out.

use std::path::{Path, PathBuf};

use postern_policy::role::Role;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use similar::{Algorithm, ChangeTag, capture_diff_slices};

use super::{count, describe, read_all};
use crate::answer::typed;
use crate::client::Client;
use crate::context::Context;
use crate::error::{Error, Kind};
use crate::files::Input;
use crate::gateway::{Address, Repeat};
use crate::role_file::{MAX_FILE_MB, RoleFile};
use crate::terminal;

#[derive(clap::Args)]
pub struct Apply {
    /// The role file, or - for standard input
    #[arg(value_name = "FILE", required_unless_present = "file")]
    path: Option<PathBuf>,
    #[arg(long, short, hide = true, conflicts_with = "path")]
    file: Option<PathBuf>,
    /// Delete the roles that the file does not list, except built-in and immutable ones
    #[arg(long)]
    prune: bool,
    /// Do not ask before deleting
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    mode: Mode,
}

impl Apply {
    pub fn run(self, context: &Context) -> Result<(), Error> {
        let input = Input::read(&self.path.or(self.file).unwrap_or_default(), MAX_FILE_MB)?;
        let file = RoleFile::parse(&input)?;
        if file.entries.is_empty() && !(self.prune && self.yes) {
            let error = input.error("there are no roles in it");
            return Err(if self.prune {
                error.hint("To delete every role, add --yes.")
            } else {
                error
            });
        }
        Edit { input, file, prune: self.prune, agreed: self.yes, mode: self.mode }.run(context)
    }
}

#[derive(clap::Args)]
pub struct Set {
    /// The role's name, unless the file gives it; then the file, or - for standard input
    #[arg(value_names = ["NAME", "FILE"], num_args = 1..=2, required_unless_present = "file")]
    words: Vec<String>,
    #[arg(long, short, hide = true)]
    file: Option<String>,
    #[command(flatten)]
    mode: Mode,
}

impl Set {
    pub fn run(mut self, context: &Context) -> Result<(), Error> {
        self.words.extend(self.file);
        let (name, path) = match self.words.as_slice() {
            [path] => (None, path),
            [name, path] => (Some(name.trim()), path),
            _ => return Err(Kind::BadInput.error("Give one file: `postern role set [NAME] FILE`.")),
        };
        let input = Input::read(Path::new(path), MAX_FILE_MB)?;
        let mut file = RoleFile::parse(&input)?;
        match (name, file.entries.as_mut_slice()) {
            (Some(name), [only]) if only.name.is_empty() => only.name = name.into(),
            (Some(name), _) => file.entries.retain(|entry| entry.name == name),
            (None, _) => {}
        }
        match (name, file.entries.len()) {
            (_, 1) => {
                Edit { input, file, prune: false, agreed: true, mode: self.mode }.run(context)
            }
            (Some(name), _) => Err(input.error(&format!("no role in it is named {name:?}"))),
            (None, number) => Err(input
                .error(&format!("it holds {}", count(number, "role")))
                .hint("Name the one to set, or use `postern role apply`.")),
        }
    }
}

#[derive(clap::Args)]
struct Mode {
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Overwrite edits that others made after the file was exported
    #[arg(long)]
    force: bool,
}

enum Step {
    Plan,
    Write,
}

struct Edit {
    input: Input,
    file: RoleFile,
    prune: bool,
    agreed: bool,
    mode: Mode,
}

impl Edit {
    fn run(self, context: &Context) -> Result<(), Error> {
        let Self { input, file, prune, agreed, mode } = self;
        let client = context.client()?;
        let exported_at = version_here(&file, &client);
        let (stored, read_at) = match file.is_helm {
            true => read_all(&client).map(|(roles, version)| (roles, Some(version)))?,
            false => (Vec::new(), None),
        };
        let roles = file.into_roles(&input, &stored)?;
        let submit = |step: Step, based_on: Option<u64>| {
            let dry_run = matches!(step, Step::Plan);
            let based_on = based_on.filter(|_| !mode.force);
            let body =
                json!({"roles": roles, "prune": prune, "dry_run": dry_run, "based_on": based_on});
            let repeat = if dry_run { Repeat::Safe } else { Repeat::Unsafe };
            let reply =
                client.send(Method::POST, "/api/auth/role_apply", &[], Some(&body), repeat)?;
            reply.json().map_err(|error| match error.kind {
                Kind::BadInput => input.error(&error.message),
                _ => error,
            })
        };

        // --force is worth suggesting only for a conflict that it would get past.
        let advise = |error: Error| match error.kind {
            Kind::Conflict if submit(Step::Plan, None).is_ok() => error.hint(OVERWRITE_HINT),
            _ => error,
        };

        let based_on = exported_at.or(read_at);
        let mut answer: Value = submit(Step::Plan, based_on).map_err(advise)?;
        let mut plan: Plan = typed(&answer)?;
        plan.warnings.iter().for_each(|warning| terminal::warn(warning));
        if !mode.dry_run && !plan.changes.is_empty() {
            let doomed = plan.changes.iter().filter(|change| change.after.is_none());
            let doomed: Vec<&str> = doomed.map(|change| change.name.as_str()).collect();
            let question = format!("Delete {} and take them from everyone?", doomed.join(", "));
            terminal::confirm(&question, agreed || doomed.is_empty())?;
            // Even a file with no version must not overwrite an edit made since the plan.
            answer = submit(Step::Write, based_on.or(Some(plan.version))).map_err(advise)?;
            plan = typed(&answer)?;
        }
        context.show(&answer, || {
            plan.changes
                .iter()
                .flat_map(Change::lines)
                .try_for_each(|line| terminal::line(&line))?;
            terminal::line(&plan.summary(mode.dry_run))
        })
    }
}

#[derive(Deserialize)]
struct Plan {
    version: u64,
    changes: Vec<Change>,
    warnings: Vec<String>,
}

impl Plan {
    fn summary(&self, dry_run: bool) -> String {
        let [create, update, delete] = ["create", "update", "delete"]
            .map(|kind| self.changes.iter().filter(|change| change.change == kind).count());
        match dry_run {
            _ if self.changes.is_empty() => "No changes.".into(),
            true => format!("Dry run: {create} to create, {update} to update, {delete} to delete."),
            false => format!("{create} created, {update} updated, {delete} deleted."),
        }
    }
}

#[derive(Deserialize)]
struct Change {
    name: String,
    change: String,
    before: Option<Role>,
    after: Option<Role>,
}

impl Change {
    fn lines(&self) -> Vec<String> {
        let [before, after] =
            [&self.before, &self.after].map(|role| role.as_ref().map(describe).unwrap_or_default());
        let steps = capture_diff_slices(Algorithm::Myers, &before, &after);
        let lines = steps.iter().flat_map(|step| step.iter_changes(&before, &after)).map(|line| {
            let mark = match line.tag() {
                ChangeTag::Equal => ' ',
                ChangeTag::Delete => '-',
                ChangeTag::Insert => '+',
            };
            let (label, value) = line.value();
            format!("{mark}   {label}: {value}")
        });
        [format!("{} {}", self.change, self.name)].into_iter().chain(lines).collect()
    }
}

/// The file's roles version, unless it counts another gateway's edits.
fn version_here(file: &RoleFile, client: &Client) -> Option<u64> {
    let version = file.based_on?;
    match file.gateway.as_deref().and_then(|url| Address::parse(url).ok()) {
        Some(source) if !source.is_same_gateway(&client.gateway.address) => {
            terminal::warn(&format!(
                "The file was exported from {source}, so it cannot guard against edits made here."
            ));
            None
        }
        _ => Some(version),
    }
}

const OVERWRITE_HINT: &str = "Export the roles again and redo your edit. \
    `--dry-run --force` shows what --force would overwrite.";
