//! Learns how soon the segments of one queue come back, and so what keeping one of a given age is worth.
//!
//! It is a life table. For each span of ages it counts the returns at that age, and the time that segments spent at
//! it. Evicted segments count as long as they have a ghost, so the table also covers ages that the cache never keeps.

/// Ages are told apart in steps of half an octave: 0, 1, 2, 3, 4, 6, 8, 12, … ticks.
pub const SPANS: usize = 40;

pub fn knob(name: &str, default: f32) -> f32 {
    std::env::var(name).map_or(default, |v| v.parse().unwrap())
}
pub static K: std::sync::LazyLock<[f32; 10]> = std::sync::LazyLock::new(|| {
    [knob("TRUST", 0.005), knob("LIFE", 4.0), knob("STEP", 3.0), knob("PRIOR", 0.1), knob("CORR", 0.02), knob("SMOOTH", 0.25), knob("A", 0.0), knob("B", 0.0), knob("C", 0.0), knob("D", 0.0)]
});

/// The span of something stamped at tick `then`. All that share a span at one tick move on together.
pub fn span(then: u64, now: u64) -> usize {
    let mut level = (now - then).max(4).ilog2() - 2;
    while (now >> level) - (then >> level) >= 4 {
        level += 1;
    }
    (2 * level as usize + ((now >> level) - (then >> level)) as usize).min(SPANS - 1)
}

/// In ticks.
fn width(span: usize) -> f32 {
    (1u32 << (span / 2).saturating_sub(1)) as f32
}

fn middle(span: usize) -> f32 {
    if span < 4 { span as f32 + 0.5 } else { width(span) * (2.5 + (span % 2) as f32) }
}

pub struct LifeTable {
    /// Segments and ghosts at each age now.
    alive: [u32; SPANS],
    exposure: [f32; SPANS],
    returns: [f32; SPANS],
    /// Returns for each tick of keeping, if a segment of this age is kept for as long as is best.
    yields: [f32; SPANS],
    /// The chance of a return for each doubling of age that is assumed until there is evidence.
    prior: f32,
}

impl LifeTable {
    pub fn new(prior: f32) -> Self {
        let yields = std::array::from_fn(|span| prior / middle(span));
        Self { alive: [0; SPANS], exposure: [0.0; SPANS], returns: [0.0; SPANS], yields, prior }
    }

    pub fn enter(&mut self) {
        self.alive[0] += 1;
    }

    pub fn leave(&mut self, span: usize, returned: bool) {
        self.alive[span] -= 1;
        self.returns[span] += f32::from(returned);
    }

    pub fn yield_at(&self, span: usize) -> f32 {
        self.yields[span]
    }

    /// Ages everything, as the clock reaches `now`.
    pub fn tick(&mut self, now: u64) {
        self.exposure.iter_mut().zip(self.alive).for_each(|(exposure, alive)| *exposure += alive as i32 as f32);
        // Span s has a width of 2^level ticks, and moves on when that many have passed.
        for span in (0..(2 * now.trailing_zeros() as usize + 4).min(SPANS - 1)).rev() {
            self.alive[span + 1] += std::mem::take(&mut self.alive[span]);
        }
    }

    /// Works out the yields anew, and fades the evidence. It is `ticks` since the last time, and evidence has faded to
    /// a third after `memory` ticks. The prior weighs as much as `trust` returns.
    pub fn learn(&mut self, ticks: f32, memory: f32, trust: f32) {
        let mut chances = [0.0; SPANS];
        let mut stays = [0.0; SPANS];
        for span in 0..SPANS {
            let near = |counts: &[f32; SPANS]| counts[span] + K[5] * (counts[span.saturating_sub(1)] + counts[(span + 1).min(SPANS - 1)]);
            let rate = (near(&self.returns) + trust) / (near(&self.exposure) + trust * middle(span) / self.prior);
            let expected = rate * width(span);
            chances[span] = expected / (1.0 + expected);
            stays[span] = width(span) / (1.0 + expected);
        }
        for span in 0..SPANS {
            let (mut left, mut returns, mut time, mut best) = (1.0, 0.0, 0.0, 0.0f32);
            for later in span..(span + 12).min(SPANS) {
                returns += left * chances[later];
                time += left * stays[later];
                left *= 1.0 - chances[later];
                best = best.max(returns / time);
            }
            self.yields[span] = best;
            let kept = 1.0 - ticks / memory.max(2.0 * middle(span));
            self.returns[span] = (self.returns[span] * kept).max(1e-9);
            self.exposure[span] = (self.exposure[span] * kept).max(1e-9);
        }
    }

    #[cfg(test)]
    pub fn alive(&self) -> [u32; SPANS] {
        self.alive
    }
}
