//! Learns how soon the segments of one queue come back, and so what keeping one of a given age is worth.
//!
//! It is a life table. For each span of ages it counts the returns at that age, and the time that segments spent at
//! it. Evicted segments count as long as they have a ghost, so the table also covers ages that the cache never keeps.

/// Ages are told apart in steps of half an octave: 0, 1, 2, 3, 4, 6, 8, 12, … ticks.
pub const SPANS: usize = 40;
/// How many spans ahead to look for a better yield, which is a factor of 32 in age.
const HORIZON: usize = 10;

type Spans = [f32; SPANS];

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
    exposure: Spans,
    returns: Spans,
    /// Returns for each tick of keeping, if a segment of this age is kept for as long as is best.
    yields: Spans,
    /// Until there is evidence, the rate of returns is taken to be this over the age.
    prior: f32,
}

impl LifeTable {
    pub fn new(prior: f32) -> Self {
        let yields = std::array::from_fn(|span| prior / middle(span));
        Self { alive: [0; SPANS], exposure: [0.0; SPANS], returns: [0.0; SPANS], yields, prior }
    }

    pub fn enter(&mut self, span: usize) {
        self.alive[span] += 1;
    }

    pub fn leave(&mut self, span: usize, returned: bool) {
        self.alive[span] = self.alive[span].saturating_sub(1);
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
        // Neighbouring spans lend each other half their evidence.
        let near = |counts: &Spans, span: usize| {
            counts[span] + 0.5 * (counts[span.saturating_sub(1)] + counts[(span + 1).min(SPANS - 1)])
        };
        // For a segment that reaches each span: the chance that it returns there, and the time that it stays.
        let (mut chances, mut stays) = ([0.0; SPANS + HORIZON], [0.0; SPANS + HORIZON]);
        for span in 0..SPANS {
            let rate =
                (near(&self.returns, span) + trust) / (near(&self.exposure, span) + trust * middle(span) / self.prior);
            stays[span] = width(span) / (1.0 + rate * width(span));
            chances[span] = rate * stays[span];
        }
        let (mut left, mut returns, mut time): (Spans, Spans, Spans) = ([1.0; SPANS], [0.0; SPANS], [0.0; SPANS]);
        self.yields = [0.0; SPANS];
        for later in 0..HORIZON {
            for span in 0..SPANS {
                returns[span] += left[span] * chances[span + later];
                time[span] += left[span] * stays[span + later];
                left[span] *= 1.0 - chances[span + later];
                self.yields[span] = self.yields[span].max(returns[span] / time[span]);
            }
        }
        for span in 0..SPANS {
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
