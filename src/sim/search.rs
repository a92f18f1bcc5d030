//! The random runs: trying seeds, and shortening the steps of one that fails.
//!
//! | Variable | Effect on `sim_random_runs_agree_with_the_model` |
//! |---|---|
//! | `TIERFS_SIM_SEED=17` | Runs only that seed, and prints all that happens |
//! | `TIERFS_SIM_FOR=1h` | Tries fresh seeds for that long or, with `TIERFS_SIM_SEED`, the seeds from that one on |
//! | `TIERFS_SIM_EVENTS=-all,kill` | Switches kinds of event on and off; `events.rs` lists them |

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Instant;

use super::crowd::run_together;
use super::events::Kinds;
use super::host::{SimHost, take_log};
use super::model::Check;
use super::script::{Script, Step};
use super::session::Session;
use super::world::World;
use super::{accidents, programs};

const DEFAULT_SEEDS: u64 = 800;
const STACK_BYTES: usize = 8 << 20;
const SCHEDULES_OF_KEPT_SCRIPTS: u64 = 3;
/// A script of several programs at once is short, and may fail with only one schedule in 50.
const SCHEDULES_OF_KEPT_CROWDS: u64 = 200;
/// Scripts that have found faults, one on each line. A failure prints its line.
const KEPT_SCRIPTS: &str = include_str!("kept.jsonl");

#[derive(Default, PartialEq)]
struct Run {
    layout: String,
    trace: Vec<String>,
    log: Vec<String>,
    /// A hash of every call to a disk, and its time.
    fingerprint: u64,
    failure: Option<String>,
}

/// Hands the session's trace over however the run ends.
struct Recording(Session, Rc<RefCell<Run>>);

impl Drop for Recording {
    fn drop(&mut self) {
        let mut run = self.1.borrow_mut();
        run.trace = std::mem::take(&mut self.0.trace);
        run.fingerprint = self.0.world.machine.state().fingerprint;
    }
}

async fn follow(session: &mut Session, steps: &[Step]) -> Check {
    if let [Step::CrowdOn(tier, are_files_old), rest @ ..] = steps {
        let action =
            |step: &Step| if let Step::Action(program, action) = *step { Some((program, action)) } else { None };
        return run_together(session, *tier, *are_files_old, &rest.iter().filter_map(action).collect::<Vec<_>>()).await;
    }
    session.world.start().await?;
    for step in steps {
        if session.world.is_dead() {
            accidents::heal(session).await?;
        }
        match step {
            Step::Operation(operation) => programs::carry_out(session, operation).await?,
            Step::Accident(accident) => accidents::cause(session, accident).await?,
            Step::CrowdOn(..) | Step::Action(..) => unreachable!("an action is among other steps"),
        }
    }
    accidents::heal(session).await
}

/// A run that fails may leave work in its thread's queues, so each has a thread of its own.
fn run(script: &Script) -> Run {
    let builder = std::thread::Builder::new().stack_size(STACK_BYTES);
    std::thread::scope(|scope| builder.spawn_scoped(scope, || run_here(script)).unwrap().join().unwrap())
}

fn run_here(script: &Script) -> Run {
    let result = Rc::new(RefCell::new(Run { layout: script.layout.to_string(), ..Run::default() }));
    let (recorded, script) = (result.clone(), script.clone());
    let simulate = move || {
        SimHost::run(script.seed, async move |host| {
            let mut world = World::new(host, script.seed);
            script.layout.build(&mut world);
            let session = Session::new(world, Kinds::default().with(&script.events));
            follow(&mut Recording(session, recorded).0, &script.steps).await
        })
    };
    let outcome = catch_unwind(AssertUnwindSafe(simulate)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(format!("a panic: {}", text.unwrap_or_default()))
    });
    Run { failure: outcome.err(), log: take_log(), ..result.take() }
}

/// Leaves out ever shorter stretches of the steps, for as long as the run still fails.
fn shorten(mut script: Script) -> Script {
    for stretch in [32, 16, 8, 4, 2, 1, 1] {
        let mut start = usize::from(matches!(script.steps.first(), Some(Step::CrowdOn(..))));
        while start < script.steps.len() {
            let mut shorter = script.clone();
            shorter.steps.drain(start..script.steps.len().min(start + stretch));
            match run(&shorter).failure {
                Some(_) => script = shorter,
                None => start += stretch,
            }
        }
    }
    script
}

impl std::fmt::Display for Run {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(formatter, "{}\n{}", self.layout, self.trace.join("\n"))?;
        self.failure.iter().try_for_each(|failure| writeln!(formatter, "WRONG: {failure}"))?;
        self.log.iter().try_for_each(|line| writeln!(formatter, "log: {line}"))
    }
}

/// `None` if the seed's run agrees with the model. Otherwise a report, with the shortest failing run that was found.
fn try_seed(seed: u64, events: &str) -> Option<String> {
    let whole = Script::random(seed, events);
    run(&whole).failure?;
    let mut short = shorten(whole.clone());
    let failed = run(&short);
    short.fault = failed.failure.clone()?;
    let choice = if events.is_empty() { String::new() } else { format!(" TIERFS_SIM_EVENTS={events}") };
    Some(format!(
        "seed {seed} fails. To replay it: TIERFS_SIM_SEED={seed}{choice} cargo test sim_random\n\
         {} of its {} steps are enough:\n{failed}\
         To keep them as a test, add this line to src/sim/kept.jsonl:\n{}",
        short.steps.len(),
        whole.steps.len(),
        serde_json::to_string(&short).unwrap()
    ))
}

#[test]
fn sim_random_runs_agree_with_the_model() {
    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    let (events, started) = (variable("TIERFS_SIM_EVENTS").unwrap_or_default(), Instant::now());
    let duration =
        variable("TIERFS_SIM_FOR").map(|text| humantime::parse_duration(&text).expect("TIERFS_SIM_FOR, such as 10m"));
    let seeds = match variable("TIERFS_SIM_SEED").map(|text| text.parse().expect("TIERFS_SIM_SEED, a number")) {
        Some(seed) if duration.is_some() => seed..u64::MAX,
        Some(seed) => {
            println!("{}", run(&Script::random(seed, &events)));
            seed..seed + 1
        }
        None if duration.is_some() => u64::from(fastrand::u32(..))..u64::MAX,
        None => 0..DEFAULT_SEEDS,
    };
    let mut count = 0;
    for seed in seeds.clone().take_while(|_| duration.is_none_or(|limit| started.elapsed() < limit)) {
        if let Some(report) = try_seed(seed, &events) {
            panic!("{report}");
        }
        count += 1;
    }
    println!("{count} seeds from {} agree with the model, in {:.1?}", seeds.start, started.elapsed());
}

#[test]
fn sim_scripts_that_have_found_faults_agree_with_the_model() {
    for (number, line) in (1..).zip(KEPT_SCRIPTS.lines()) {
        let mut script: Script = serde_json::from_str(line).unwrap();
        // A fault may have needed one order of the background work, and any change to the daemon changes that order.
        let is_crowd = matches!(script.steps.first(), Some(Step::CrowdOn(..)));
        for _ in 0..if is_crowd { SCHEDULES_OF_KEPT_CROWDS } else { SCHEDULES_OF_KEPT_SCRIPTS } {
            let run = run(&script);
            assert!(run.failure.is_none(), "line {number} of kept.jsonl, with seed {}:\n{run}", script.seed);
            script.seed += 1;
        }
    }
}

#[test]
fn sim_gives_the_same_run_for_the_same_seed() {
    let runs: Vec<[Run; 2]> = (0..30).map(|seed| [(); 2].map(|()| run(&Script::random(seed, "")))).collect();
    for (seed, [first, second]) in runs.iter().enumerate() {
        assert!(first == second, "seed {seed} ran in two ways:\n{first}\n{second}");
    }
    assert!(runs.windows(2).all(|pair| pair[0][0].fingerprint != pair[1][0].fingerprint));
}
