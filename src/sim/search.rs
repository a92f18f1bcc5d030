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

use super::events::Kinds;
use super::host::{SimHost, take_log};
use super::model::Check;
use super::script::{Step, lay_out, steps};
use super::session::Session;
use super::world::World;
use super::{accidents, programs};
use crate::config::Recheck;

const DEFAULT_SEEDS: u64 = 400;
/// Each of these seeds has found a fault. They would again only for as long as the scripts are made in the same way.
const FRUITFUL_SEEDS: &[u64] = &[
    845223972, 2879008581, 1836869618, 849296411, 2932857635, 3465132824, 1752099231, 691956857, 767114693, 1547642121,
    1444219989, 3101044529, 2030158377, 45231847, 2390565221, 1221060406, 389733792, 3221187113, 745712337, 2629118937,
    726390239, 934305206, 2233174150, 2971983583, 2233149040, 20078772, 20078679, 10084319, 30017145, 40019479,
    10049070, 90033544, 90038310, 80044986, 140008229, 150028091, 984618814, 2133588503, 339603904, 3825336599,
];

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
    session.world.start().await?;
    for step in steps {
        if session.world.is_dead() {
            accidents::heal(session).await?;
        }
        match step {
            Step::Operation(operation) => programs::carry_out(session, operation).await?,
            Step::Accident(accident) => accidents::cause(session, accident).await?,
        }
    }
    accidents::heal(session).await
}

fn describe_layout(world: &World) -> String {
    let tiers = world.config.tiers.iter().zip(&world.disks).map(|(tier, disk)| {
        let fs_type = world.machine.outside(*disk, |volume| volume.personality.fs_type);
        let flags = [
            (tier.write_back, ", write-back"),
            (tier.optional, ", optional"),
            (tier.index, ", index"),
            (tier.recheck == Recheck::Never, ", never"),
        ];
        format!("{} ({fs_type}{})", tier.name, flags.map(|(is_on, text)| if is_on { text } else { "" }).concat())
    });
    let ssd = world.config.ssd_cache.as_ref().map(|ssd| (ssd.size, ssd.journal_size));
    format!(
        "tiers {}; RAM cache {}; SSD cache and journal {ssd:?}",
        tiers.collect::<Vec<_>>().join(", "),
        world.config.cache.memory
    )
}

fn run(seed: u64, kinds: &Kinds, steps: &[Step]) -> Run {
    let result = Rc::new(RefCell::new(Run::default()));
    let (recorded, kinds, steps) = (result.clone(), kinds.clone(), steps.to_vec());
    let simulate = move || {
        SimHost::run(seed, async move |host| {
            let mut world = World::new(host, seed);
            lay_out(&mut world, seed, &kinds);
            recorded.borrow_mut().layout = describe_layout(&world);
            follow(&mut Recording(Session::new(world, kinds), recorded).0, &steps).await
        })
    };
    let outcome = catch_unwind(AssertUnwindSafe(simulate)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(format!("a panic: {}", text.unwrap_or_default()))
    });
    Run { failure: outcome.err(), log: take_log(), ..result.take() }
}

/// Leaves out ever shorter stretches of `steps`, for as long as the run still fails.
fn shorten(seed: u64, kinds: &Kinds, mut steps: Vec<Step>) -> Vec<Step> {
    for stretch in [32, 16, 8, 4, 2, 1, 1] {
        let mut start = 0;
        while start < steps.len() {
            let shorter = [&steps[..start], &steps[steps.len().min(start + stretch)..]].concat();
            match run(seed, kinds, &shorter).failure {
                Some(_) => steps = shorter,
                None => start += stretch,
            }
        }
    }
    steps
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
    let kinds = Kinds::default().with(events);
    let all = steps(seed, &kinds);
    run(seed, &kinds, &all).failure?;
    let short = shorten(seed, &kinds, all.clone());
    let choice = if events.is_empty() { String::new() } else { format!(" TIERFS_SIM_EVENTS={events}") };
    Some(format!(
        "seed {seed} fails. To replay it: TIERFS_SIM_SEED={seed}{choice} cargo test sim_random\n\
         {} of its {} steps are enough:\n{}",
        short.len(),
        all.len(),
        run(seed, &kinds, &short)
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
            let kinds = Kinds::default().with(&events);
            println!("{}", run(seed, &kinds, &steps(seed, &kinds)));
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
fn sim_seeds_that_have_found_faults_agree_with_the_model() {
    for seed in FRUITFUL_SEEDS.iter().copied() {
        // Without these kinds, a seed has the steps with which it has found its fault.
        assert_eq!(try_seed(seed, "-index,-index-damage,-change-while-down,-place-rules"), None);
        assert_eq!(try_seed(seed, ""), None);
    }
}

#[test]
fn sim_gives_the_same_run_for_the_same_seed() {
    let kinds = Kinds::default();
    let runs: Vec<[Run; 2]> = (0..30).map(|seed| [(); 2].map(|()| run(seed, &kinds, &steps(seed, &kinds)))).collect();
    for (seed, [first, second]) in runs.iter().enumerate() {
        assert!(first == second, "seed {seed} ran in two ways:\n{first}\n{second}");
    }
    assert!(runs.windows(2).all(|pair| pair[0][0].fingerprint != pair[1][0].fingerprint));
}
