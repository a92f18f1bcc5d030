//! A host with a simulated clock, on which a seed decides what runs next.
//!
//! There is one real thread. A worker's job, a service or a request runs until it ends or yields, and the clock jumps
//! forward when nothing is ready. A call to a hung disk is the exception: it runs the rest of the simulation from
//! inside itself, until the disk is back. So the call can pass its deadline and still land afterwards, as a real one
//! can.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

use async_task::{Runnable, Task};
use futures_channel::oneshot;
use parking_lot::Mutex;

use crate::runtime::task::in_one_turn;
use crate::runtime::{
    BlockingWork, Host, JobSource, RequestThreads, Service, install, with_caller_runs, with_thread_state_set_aside,
};

const REQUEST_THREADS: usize = 6;
/// The wall clock when a simulation starts, in nanoseconds: a day in 2026.
const START_OF_TIME: i64 = 1_790_000_000_123_456_789;
/// How many shuttle threads run the simulation side by side, when interleavings are explored.
const INTERLEAVED_THREADS: usize = 3;

enum Work {
    /// The test itself, which outlives the daemon.
    Driver(Runnable),
    Service(Runnable),
    Request(BlockingWork),
    Blocking(BlockingWork),
    /// A worker that is about to look for a job.
    IdleWorker(Arc<dyn JobSource>),
    /// A worker that has started the job in a slot.
    BusyWorker(Arc<dyn JobSource>, usize),
}

struct Ready {
    work: Work,
    /// The filesystem that the work calls, if any.
    device: Option<PathBuf>,
    not_before: Duration,
}

struct Alarm {
    sender: oneshot::Sender<()>,
    is_drivers: bool,
}

struct State {
    now: Duration,
    boot_id: u64,
    rng: fastrand::Rng,
    ready: Vec<Ready>,
    /// By when they are due, and then in the order in which they were set.
    alarms: BTreeMap<(Duration, u64), Alarm>,
    alarm_count: u64,
    services: Vec<Task<()>>,
    /// How long a job takes to reach the filesystem at a path.
    latencies: BTreeMap<PathBuf, Duration>,
    /// The mountpoints on which a call is stuck now.
    stuck_on: Vec<PathBuf>,
    can_pass_stuck_call: bool,
    /// How many pieces of work have begun and not ended.
    running: usize,
    /// The daemon has been killed, and its remaining work is being cleared away.
    is_dying: bool,
}

pub struct SimHost {
    state: Arc<Mutex<State>>,
    threads: RequestThreads,
    is_interleaved: bool,
}

thread_local! {
    static LOG: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Keeps each simulation's log lines in its own thread.
struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        LOG.with_borrow_mut(|lines| lines.push(record.args().to_string()));
    }

    fn flush(&self) {}
}

/// The lines that the daemon has logged since the last call.
pub fn take_log() -> Vec<String> {
    LOG.take()
}

impl State {
    fn push(&mut self, work: Work, device: Option<&Path>) {
        let latency =
            |device: &Path| self.latencies.iter().find(|(point, _)| device.starts_with(point)).map(|(_, at)| *at);
        let is_call = !matches!(work, Work::IdleWorker(_));
        let not_before = self.now + device.filter(|_| is_call).and_then(latency).unwrap_or_default();
        self.ready.push(Ready { work, device: device.map(Path::to_owned), not_before });
    }

    /// A job must wait while another is stuck on its disk: running it would nest a second stuck call inside the first.
    fn is_held_up(&self, ready: &Ready) -> bool {
        let is_stuck = |device: &PathBuf| self.stuck_on.iter().any(|point| device.starts_with(point));
        !self.can_pass_stuck_call
            && !matches!(ready.work, Work::IdleWorker(_))
            && ready.device.as_ref().is_some_and(is_stuck)
    }

    fn pick(&mut self) -> Option<Ready> {
        let is_ready = |ready: &Ready| (ready.not_before <= self.now || self.is_dying) && !self.is_held_up(ready);
        let choices: Vec<usize> = (0..self.ready.len()).filter(|&index| is_ready(&self.ready[index])).collect();
        let index = self.rng.choice(choices)?;
        Some(self.ready.remove(index))
    }

    fn next_event(&self) -> Option<Duration> {
        let work = self.ready.iter().filter(|ready| !self.is_held_up(ready)).map(|ready| ready.not_before);
        work.chain(self.alarms.first_key_value().map(|((when, _), _)| *when)).min()
    }
}

impl SimHost {
    /// Runs `test` to its end, on a new host in this thread.
    pub fn run<T: 'static, F: Future<Output = T> + 'static>(seed: u64, test: impl FnOnce(Arc<Self>) -> F) -> T {
        Self::run_with(seed, false, test)
    }

    /// Like `run`, inside a shuttle test. Several threads take the work, and may switch at each lock and each disk
    /// call.
    pub fn run_interleaved<F: Future<Output = ()> + 'static>(test: impl FnOnce(Arc<Self>) -> F) {
        use shuttle::rand::Rng;
        Self::run_with(shuttle::rand::thread_rng().r#gen(), true, test);
    }

    fn run_with<T: 'static, F: Future<Output = T> + 'static>(
        seed: u64,
        is_interleaved: bool,
        test: impl FnOnce(Arc<Self>) -> F,
    ) -> T {
        static INSTALL_LOGGER: Once = Once::new();
        INSTALL_LOGGER
            .call_once(|| log::set_logger(&Logger).map(|()| log::set_max_level(log::LevelFilter::Info)).unwrap());
        take_log();
        let state = State {
            now: Duration::ZERO,
            boot_id: 1,
            rng: fastrand::Rng::with_seed(seed),
            ready: Vec::new(),
            alarms: BTreeMap::new(),
            alarm_count: 0,
            services: Vec::new(),
            latencies: BTreeMap::new(),
            stuck_on: Vec::new(),
            can_pass_stuck_call: false,
            running: 0,
            is_dying: false,
        };
        let host = Arc::new(Self {
            state: Arc::new(Mutex::new(state)),
            threads: RequestThreads::new(REQUEST_THREADS),
            is_interleaved,
        });
        let _installed = install(host.clone());
        let (state, ender, test) = (host.state.clone(), host.clone(), test(host.clone()));
        let whole = async move {
            let output = test.await;
            ender.kill_daemon().await;
            output
        };
        let (runnable, task) =
            async_task::spawn_local(whole, move |driver| state.lock().push(Work::Driver(driver), None));
        runnable.schedule();
        let task = Arc::new(task.fallible());
        if is_interleaved {
            host.interleave(|| task.is_finished());
        } else {
            host.run_while(|| !task.is_finished());
        }
        let task = Arc::into_inner(task).unwrap();
        futures_util::FutureExt::now_or_never(task).flatten().expect("the test has ended")
    }

    fn interleave(&self, is_done: impl Fn() -> bool) {
        let done = std::sync::atomic::AtomicBool::new(false);
        let take_turn = || {
            if !self.step() {
                shuttle::thread::yield_now();
            }
        };
        shuttle::thread::scope(|scope| {
            for _ in 1..INTERLEAVED_THREADS {
                scope.spawn(|| {
                    while !done.load(std::sync::atomic::Ordering::Relaxed) {
                        take_turn();
                    }
                });
            }
            while !is_done() {
                take_turn();
            }
            done.store(true, std::sync::atomic::Ordering::Relaxed);
        });
    }

    fn run_while(&self, condition: impl Fn() -> bool) {
        while condition() {
            assert!(self.step(), "the simulation is stuck: nothing is ready, and no alarm is set");
        }
    }

    /// Rings one alarm, runs one piece of work, or moves the clock on. Returns false if none of that is possible.
    fn step(&self) -> bool {
        let mut state = self.state.lock();
        let now = state.now;
        let alarm = state.alarms.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove());
        let ready = if alarm.is_none() { state.pick() } else { None };
        if alarm.is_none() && ready.is_none() {
            // Another simulated thread is in the middle of its work, which takes no time.
            if self.is_interleaved && state.running > 0 {
                return false;
            }
            return state.next_event().map(|next| state.now = next).is_some();
        }
        state.running += 1;
        drop(state);
        if let Some(alarm) = alarm {
            let _ = alarm.sender.send(());
        }
        if let Some(ready) = ready {
            self.run_work(ready);
        }
        self.state.lock().running -= 1;
        true
    }

    fn run_work(&self, Ready { work, device, .. }: Ready) {
        match work {
            Work::Driver(runnable) | Work::Service(runnable) => _ = in_one_turn(|| runnable.run()),
            Work::Request(start) => with_caller_runs(start),
            Work::Blocking(work) => work(),
            Work::IdleWorker(source) => {
                if let Some(slot) = source.next_job(Duration::ZERO) {
                    self.state.lock().push(Work::BusyWorker(source, slot), device.as_deref());
                }
            }
            Work::BusyWorker(source, slot) => {
                source.run_job(slot);
                self.state.lock().push(Work::IdleWorker(source), device.as_deref());
            }
        }
    }

    /// Has a request thread run `start`.
    pub fn send_request(&self, start: impl FnOnce() + Send + 'static) {
        self.state.lock().push(Work::Request(Box::new(start)), None);
    }

    /// Blocks the current call to the filesystem at `mountpoint` while `is_hung`. Everything else goes on meanwhile.
    pub fn block_while(&self, mountpoint: &Path, is_hung: impl Fn() -> bool) {
        self.state.lock().stuck_on.push(mountpoint.to_owned());
        // With half of the request threads busy, no request thread calls the hung disk itself.
        (0..REQUEST_THREADS / 2).for_each(|_| _ = self.threads.enter());
        with_thread_state_set_aside(|| self.run_while(is_hung));
        (0..REQUEST_THREADS / 2).for_each(|_| self.threads.leave());
        self.state.lock().stuck_on.pop();
    }

    /// For a disk on which only some kinds of call hang. The test must see to it that no second call gets stuck.
    pub fn let_calls_pass_a_stuck_one(&self) {
        self.state.lock().can_pass_stuck_call = true;
    }

    /// For the test's own waits. Unlike the daemon's, they are not cancelled by a kill.
    pub async fn sleep(&self, duration: Duration) {
        let (sender, rung) = oneshot::channel();
        self.add_alarm(self.now() + duration, Alarm { sender, is_drivers: true });
        let _ = rung.await;
    }

    fn add_alarm(&self, when: Duration, alarm: Alarm) {
        let state = &mut *self.state.lock();
        state.alarm_count += 1;
        state.alarms.insert((when, state.alarm_count), alarm);
    }

    pub fn now(&self) -> Duration {
        self.state.lock().now
    }

    /// Has the current call take `duration`, during which nothing else runs.
    pub fn spend(&self, duration: Duration) {
        self.state.lock().now += duration;
    }

    pub fn set_latency(&self, mountpoint: &Path, latency: Duration) {
        self.state.lock().latencies.insert(mountpoint.to_owned(), latency);
    }

    pub fn reboot(&self) {
        self.state.lock().boot_id += 2;
    }

    /// Cancels the daemon's services and alarms, and lets its remaining jobs run out. Its calls to the disks must fail
    /// by now, so those jobs have no effect.
    pub async fn kill_daemon(&self) {
        let (services, alarms) = {
            let mut state = self.state.lock();
            state.is_dying = true;
            let (kept, alarms) = std::mem::take(&mut state.alarms).into_iter().partition(|(_, alarm)| alarm.is_drivers);
            state.alarms = kept;
            (std::mem::take(&mut state.services), alarms)
        };
        drop((services, alarms));
        loop {
            self.sleep(Duration::from_millis(1)).await;
            let mut state = self.state.lock();
            if state.ready.is_empty() && state.stuck_on.is_empty() {
                state.is_dying = false;
                return;
            }
        }
    }
}

impl Host for SimHost {
    /// No two readings are the same, as with a real clock.
    fn uptime(&self) -> Duration {
        let mut state = self.state.lock();
        state.now += Duration::from_nanos(1);
        state.now
    }

    fn wall_clock(&self) -> i64 {
        START_OF_TIME + self.uptime().as_nanos() as i64
    }

    fn boot_id(&self) -> u64 {
        self.state.lock().boot_id
    }

    fn random(&self) -> u64 {
        self.state.lock().rng.u64(..)
    }

    fn set_alarm(&self, when: Duration, sender: oneshot::Sender<()>) {
        let is_dying = self.state.lock().is_dying;
        if !is_dying {
            self.add_alarm(when, Alarm { sender, is_drivers: false });
        }
    }

    fn spawn_blocking(&self, _: &str, device: &Path, work: BlockingWork) -> io::Result<()> {
        self.state.lock().push(Work::Blocking(work), Some(device));
        Ok(())
    }

    /// There is only one thread, so this has no deadline here. The tests on real mounts stall the cache's disk.
    fn wait_for_thread(&self, _: Duration, work: BlockingWork) {
        work();
    }

    fn spawn_service(&self, _: &str, service: Service) -> io::Result<()> {
        let state = self.state.clone();
        let (runnable, task) =
            async_task::spawn(service, move |service| state.lock().push(Work::Service(service), None));
        runnable.schedule();
        self.state.lock().services.push(task);
        Ok(())
    }

    fn spawn_worker(&self, _: &str, device: &Path, source: Arc<dyn JobSource>) -> io::Result<()> {
        self.state.lock().push(Work::IdleWorker(source), Some(device));
        Ok(())
    }

    fn request_threads(&self) -> &RequestThreads {
        &self.threads
    }

    fn preempt(&self, is_blocked: bool) {
        match (self.is_interleaved && !std::thread::panicking(), is_blocked) {
            (true, true) => with_thread_state_set_aside(shuttle::thread::yield_now),
            (true, false) => with_thread_state_set_aside(|| shuttle::thread::sleep(Duration::ZERO)),
            (false, true) => panic!("deadlock: a lock is held by this thread, or by a call that is stuck on a disk"),
            (false, false) => {}
        }
    }
}
