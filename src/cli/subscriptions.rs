//! `baygate subscriptions`.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::{Global, done_if, terminal};
use crate::{
    event::Environment,
    operator::counted,
    sellers::{
        self,
        subscriptions::{Line, Plan, Planner},
    },
};

/// From this many sellers, a terminal shows a progress bar.
const MANY_SELLERS: usize = 10;

/// Subscribe at eBay to the events and topics in the settings
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate subscriptions plan
  baygate subscriptions apply --yes
  baygate subscriptions test AUTHORIZATION_REVOCATION")]
pub struct Args {
    /// Only this app
    #[arg(long, global = true)]
    app: Option<String>,
    /// Only this seller
    #[arg(long, global = true, value_name = "NAME")]
    seller: Option<String>,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print how eBay differs from the settings, and change nothing
    Plan {
        /// Also remove subscriptions that are not in the settings. Account deletions are always kept
        #[arg(long)]
        prune: bool,
    },
    /// Make the changes
    Apply {
        /// Also remove subscriptions that are not in the settings. Account deletions are always kept
        #[arg(long)]
        prune: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Print the subscriptions that eBay has now
    Show,
    /// Ask eBay to send a test notification for each JSON subscription
    Test {
        /// Only for this topic
        topic: Option<String>,
    },
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let context = global.context(self.app.as_deref()).await?;
        let mut all_is_well = true;
        let app = self.app.as_deref();
        for ebay in if self.seller.is_some() {
            vec![context.select_one(app)?]
        } else {
            context.select(app)?
        } {
            let mut planner = match &self.seller {
                Some(name) => {
                    Planner::of_one(ebay, sellers::find(&context.store, ebay, name).await?)
                }
                None => Planner::of(&context.store, ebay).await?,
            };
            if planner.sellers.len() >= MANY_SELLERS {
                planner.progress = ProgressBar::new(0).with_style(ProgressStyle::with_template(
                    "{msg} {wide_bar} {pos}/{len}, {eta} left",
                )?);
            }
            all_is_well &= match &self.action {
                &Action::Plan { prune } => {
                    print_plan(global, &planner, &planner.plan(prune).await)?
                }
                &Action::Apply { prune, yes } => apply(global, &planner, prune, yes).await?,
                Action::Show => print_found(global, "has", planner.show().await)?,
                Action::Test { topic } => {
                    let is_harmless =
                        ebay.app.environment == Environment::Sandbox || terminal::is_script();
                    terminal::confirm(
                        "Your consumers will get eBay's test events as if they were real. Continue?",
                        is_harmless,
                    )?;
                    print_found(global, "done", planner.test(topic.as_deref()).await)?
                }
            };
        }
        done_if(all_is_well)
    }
}

async fn apply(global: &Global, planner: &Planner<'_>, prune: bool, yes: bool) -> Result<bool> {
    let plan = planner.plan(prune).await;
    // A closed stdout is no reason to stop half-way.
    let mut all_is_well = print_plan(global, planner, &plan).unwrap_or(plan.problems.is_empty());
    terminal::confirm(
        format_args!("Make {} at eBay?", counted(plan.steps.len(), "change")),
        yes || plan.steps.is_empty(),
    )?;
    let report = |line: &Line, failure: Option<String>| {
        all_is_well &= failure.is_none();
        let _ = planner.progress.suspend(|| match failure {
            None => print(global, "done", line),
            Some(why) => print(
                global,
                "failed",
                &Line { text: format!("{}: {why}", line.text), ..line.clone() },
            ),
        });
    };
    planner.apply(plan, report).await;
    Ok(all_is_well)
}

/// Whether all could be planned.
fn print_plan(global: &Global, planner: &Planner, plan: &Plan) -> Result<bool> {
    plan.steps.iter().try_for_each(|step| print(global, "planned", &step.line))?;
    plan.extras.iter().try_for_each(|line| print(global, "kept", line))?;
    plan.problems.iter().try_for_each(|line| print(global, "failed", line))?;
    for line in &plan.warnings {
        terminal::tell(format_args!("warning  {}: {}", whom(line), line.text));
    }
    if !plan.extras.is_empty() {
        terminal::tell("The lines marked `kept` are not in the settings. --prune removes them.");
    }
    if plan.steps.is_empty() && plan.problems.is_empty() {
        terminal::tell(format_args!("Nothing to change for the app {}.", planner.ebay.app.name));
    }
    Ok(plan.problems.is_empty())
}

fn print_found(global: &Global, state: &str, [found, problems]: [Vec<Line>; 2]) -> Result<bool> {
    found.iter().try_for_each(|line| print(global, state, line))?;
    problems.iter().try_for_each(|line| print(global, "failed", line))?;
    Ok(problems.is_empty())
}

fn whom(Line { app, seller, .. }: &Line) -> String {
    seller.as_ref().map_or(app.clone(), |seller| format!("{app}/{seller}"))
}

fn print(global: &Global, state: &str, line: &Line) -> Result<()> {
    let (Line { app, seller, text }, whom) = (line, whom(line));
    global.print(
        &json!({"state": state, "app": app, "seller": seller, "text": text}),
        format_args!("{state:8} {whom}: {text}"),
    )
}
