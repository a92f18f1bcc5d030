//! Learns how soon the segments of one queue are used again, and so what keeping a segment of a given age is worth.
//!
//! For each bucket of ages, a histogram counts the reuses at that age and the time that segments spent at that age.
//! Their ratio is the rate of reuse. An evicted segment counts for as long as it has a ghost, so the histogram also
//! covers ages at which the cache keeps nothing.

/// Ages fall into buckets of half an octave, which start at about 0, 1, 2, 3, 4, 6, 8, 12, … ticks.
pub const AGE_BUCKETS: usize = 40;
/// How many buckets to look ahead for the best time to keep a segment. Ten buckets are a factor of 32 in age.
const HORIZON: usize = 10;
/// Decay stops at this value, short of the subnormal numbers on which arithmetic is slow.
const MIN_EVIDENCE: f32 = 1e-9;

type PerBucket = [f32; AGE_BUCKETS];

/// The bucket, at tick `now`, of a segment that was last used at tick `then`.
///
/// Both ticks are rounded down to the bucket's width before they are compared. All the members of a bucket therefore
/// move to the next bucket at the same tick, and a histogram can age them by moving one count.
pub fn age_bucket(then: u64, now: u64) -> usize {
    let mut width_log2 = (now - then).max(4).ilog2() - 2;
    while (now >> width_log2) - (then >> width_log2) >= 4 {
        width_log2 += 1;
    }
    let age_in_widths = (now >> width_log2) - (then >> width_log2);
    (2 * width_log2 as usize + age_in_widths as usize).min(AGE_BUCKETS - 1)
}

/// How many ticks a segment spends in `bucket`.
fn width(bucket: usize) -> f32 {
    (1u32 << (bucket / 2).saturating_sub(1)) as f32
}

/// The age in the middle of `bucket`, in ticks.
fn middle(bucket: usize) -> f32 {
    if bucket < 4 { bucket as f32 + 0.5 } else { width(bucket) * (2.5 + (bucket % 2) as f32) }
}

/// The count of `bucket` plus half of each neighbour's, which evens out sparse evidence.
fn smoothed(counts: &PerBucket, bucket: usize) -> f32 {
    counts[bucket] + 0.5 * (counts[bucket.saturating_sub(1)] + counts[(bucket + 1).min(AGE_BUCKETS - 1)])
}

/// The reuse of one queue's segments, by age.
pub struct ReuseHistogram {
    /// The segments and ghosts that are in each bucket now.
    population: [u32; AGE_BUCKETS],
    /// The ticks that segments and ghosts have spent in each bucket, summed and decayed.
    exposure: PerBucket,
    /// The reuses that have happened in each bucket, decayed.
    reuses: PerBucket,
    /// The result of the last `update`; see `hit_density`.
    hit_densities: PerBucket,
    /// Until there is evidence, the rate of reuse is taken to be this number over the age.
    prior: f32,
}

impl ReuseHistogram {
    /// An empty histogram, which takes the rate of reuse to be `prior` over the age.
    pub fn new(prior: f32) -> Self {
        Self {
            population: [0; AGE_BUCKETS],
            exposure: [0.0; AGE_BUCKETS],
            reuses: [0.0; AGE_BUCKETS],
            hit_densities: std::array::from_fn(|bucket| prior / middle(bucket)),
            prior,
        }
    }

    /// Starts counting a segment or a ghost whose age is in `bucket`.
    pub fn add(&mut self, bucket: usize) {
        self.population[bucket] += 1;
    }

    /// Stops counting a segment or a ghost whose age is in `bucket`. `reused` says whether it leaves because of a use.
    pub fn remove(&mut self, bucket: usize, reused: bool) {
        self.population[bucket] = self.population[bucket].saturating_sub(1);
        self.reuses[bucket] += f32::from(reused);
    }

    /// The hits to expect for each tick of keeping a segment whose age is in `bucket`, if the segment is kept for the
    /// length of time that makes this figure highest.
    pub fn hit_density(&self, bucket: usize) -> f32 {
        self.hit_densities[bucket]
    }

    /// Ages the population by one tick, as the clock reaches tick `now`.
    pub fn tick(&mut self, now: u64) {
        for (exposure, population) in self.exposure.iter_mut().zip(self.population) {
            // Going through `i32` lets the conversion be one vector instruction.
            *exposure += population as i32 as f32;
        }
        // A bucket's members move on whenever `now` is a multiple of the bucket's width. The last bucket's never do.
        let moving_buckets = (2 * now.trailing_zeros() as usize + 4).min(AGE_BUCKETS - 1);
        for bucket in (0..moving_buckets).rev() {
            self.population[bucket + 1] += std::mem::take(&mut self.population[bucket]);
        }
    }

    /// Recomputes the hit densities, and then decays the evidence for the `elapsed_ticks` since the last update.
    /// Evidence decays to about a third in `decay_ticks`. The prior weighs as much as `prior_weight` reuses.
    pub fn update(&mut self, elapsed_ticks: f32, decay_ticks: f32, prior_weight: f32) {
        self.compute_hit_densities(prior_weight);
        for bucket in 0..AGE_BUCKETS {
            // Evidence about a great age takes at least that long to gather, so it must decay more slowly.
            let kept = 1.0 - elapsed_ticks / decay_ticks.max(2.0 * middle(bucket));
            self.reuses[bucket] = (self.reuses[bucket] * kept).max(MIN_EVIDENCE);
            self.exposure[bucket] = (self.exposure[bucket] * kept).max(MIN_EVIDENCE);
        }
    }

    fn compute_hit_densities(&mut self, prior_weight: f32) {
        // For a segment that reaches each bucket: the chance that it is reused there, and the ticks that it stays.
        let mut reuse_chance = [0.0; AGE_BUCKETS + HORIZON];
        let mut stay = [0.0; AGE_BUCKETS + HORIZON];
        for bucket in 0..AGE_BUCKETS {
            let reuses = smoothed(&self.reuses, bucket) + prior_weight;
            let exposure = smoothed(&self.exposure, bucket) + prior_weight * middle(bucket) / self.prior;
            let rate = reuses / exposure;
            stay[bucket] = width(bucket) / (1.0 + rate * width(bucket));
            reuse_chance[bucket] = rate * stay[bucket];
        }
        // For a segment that starts in each bucket and is kept for one more bucket in each round: the chance that it
        // is still unused, the hits to expect so far, and the ticks that it is expected to have stayed.
        let mut still_unused: PerBucket = [1.0; AGE_BUCKETS];
        let mut hits: PerBucket = [0.0; AGE_BUCKETS];
        let mut ticks: PerBucket = [0.0; AGE_BUCKETS];
        self.hit_densities = [0.0; AGE_BUCKETS];
        for ahead in 0..HORIZON {
            for bucket in 0..AGE_BUCKETS {
                hits[bucket] += still_unused[bucket] * reuse_chance[bucket + ahead];
                ticks[bucket] += still_unused[bucket] * stay[bucket + ahead];
                still_unused[bucket] *= 1.0 - reuse_chance[bucket + ahead];
                self.hit_densities[bucket] = self.hit_densities[bucket].max(hits[bucket] / ticks[bucket]);
            }
        }
    }

    /// The segments and ghosts that are in each bucket now.
    #[cfg(test)]
    pub fn population(&self) -> [u32; AGE_BUCKETS] {
        self.population
    }
}
