//! When to delay a thread, and for how long. The host makes the delay.
//!
//! This is random noise, as in ANaConDA and Taipan: a frequency says how often, and a strength how
//! long. Two departures keep it usable on a program with billions of events:
//!
//! - The chance at a site falls as a thread is delayed there, so its delays grow with the logarithm
//!   of its visits, and a rare site is not drowned by a hot one.
//! - A [`Budget`] holds the delays of all threads together to half of the time.
//!
//! Adaptive noise spends the same budget on shared sites alone, so it can afford a higher frequency.
//! Two uses that lie far apart in the usual schedule need more than that to meet or change places,
//! so each run also picks a few of those sites for [`Stalls`].

use alloc::{boxed::Box, vec};
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use core::time::Duration;
use unrace_model::{Noise, NoiseKind, ThreadId};

/// Sites that share a counter only lose some of their delays.
const COUNTER_BITS: u32 = 14;
/// The chance at a site halves after this many delays there.
const DELAYS_PER_HALVING: u8 = 4;
/// The longest delay of adaptive noise, but for its stalls.
const SHORT: Duration = Duration::from_millis(1);
/// How much rarer adaptive noise is while it knows no site.
const BLIND_RARITY: u64 = 5;
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay {
    pub length: Duration,
    /// The thread has not been picked at this site before.
    pub is_first: bool,
}

/// One thread's choices. They depend on the seed, the thread and the sites that it visits alone.
pub struct Dice {
    state: u64,
    /// The frequency, as a share of all 64-bit values.
    chance: u64,
    strength: Duration,
    delays: Box<[u8]>,
}

impl Dice {
    pub fn new(noise: &Noise, seed: u64, thread: ThreadId) -> Self {
        Self {
            state: mix(mix(seed) ^ u64::from(thread.0)),
            chance: (noise.frequency * u64::MAX as f64) as u64,
            strength: longest_delay(noise),
            delays: vec![0; 1 << COUNTER_BITS].into(),
        }
    }

    #[inline]
    pub fn roll(&mut self, site: u64) -> Option<Delay> {
        let earlier = self.pick(site, self.chance, DELAYS_PER_HALVING)?;
        Some(Delay { length: self.up_to(self.strength), is_first: earlier == 0 })
    }

    /// For adaptive noise. Each delay halves the chance of the next.
    pub fn roll_at_shared(&mut self, site: u64) -> Option<Delay> {
        let earlier = self.pick(site, self.chance, 1)?;
        Some(Delay { length: self.up_to(self.strength), is_first: earlier == 0 })
    }

    /// For adaptive noise that has no earlier run to go by.
    pub fn roll_blindly(&mut self, site: u64) -> Option<Delay> {
        // Under another name, so that the site is still new if it turns out to be shared.
        self.pick(!site, self.chance / BLIND_RARITY, DELAYS_PER_HALVING)?;
        Some(Delay { length: self.up_to(self.strength), is_first: false })
    }

    /// If the thread is to be delayed at `site`: how often it has been before.
    #[inline]
    fn pick(&mut self, site: u64, chance: u64, delays_per_halving: u8) -> Option<u8> {
        let draw = self.next();
        let delays =
            &mut self.delays[(site.wrapping_mul(GOLDEN_RATIO) >> (64 - COUNTER_BITS)) as usize];
        let earlier = *delays;
        (draw < chance.unbounded_shr((earlier / delays_per_halving).into())).then(|| {
            *delays = earlier.saturating_add(1);
            earlier
        })
    }

    fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_nanos(self.next() % (longest.as_nanos() as u64).max(1) + 1)
    }

    /// SplitMix64.
    #[inline]
    fn next(&mut self) -> u64 {
        self.state = self.state.wrapping_add(GOLDEN_RATIO);
        mix(self.state)
    }
}

fn longest_delay(noise: &Noise) -> Duration {
    if noise.kind == NoiseKind::Adaptive { noise.strength.min(SHORT) } else { noise.strength }
}

#[inline]
fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// The time that a process may spend on delays: a reserve, which refills at half the speed of the
/// clock. Half of the reserve is kept for first delays at a site.
#[derive(Default)]
pub struct Budget {
    /// When the reserve will be full again, in nanoseconds.
    full_at: AtomicU64,
}

impl Budget {
    const LEAST_RESERVE: Duration = Duration::from_millis(200);
    const STRENGTHS_IN_RESERVE: u32 = 10;

    pub const fn new() -> Self {
        Self { full_at: AtomicU64::new(0) }
    }

    pub fn allows(&self, noise: &Noise, delay: Delay, now: Duration) -> bool {
        let reserve = Self::LEAST_RESERVE.max(longest_delay(noise) * Self::STRENGTHS_IN_RESERVE);
        let spent = Duration::from_nanos(self.full_at.load(Relaxed)).saturating_sub(now) / 2;
        spent < if delay.is_first { reserve } else { reserve / 2 }
    }

    /// For a delay that began at `start`.
    pub fn spend(&self, start: Duration, length: Duration) {
        let (start, refill) = (start.as_nanos() as u64, 2 * length.as_nanos() as u64);
        self.full_at.fetch_max(start, Relaxed);
        self.full_at.fetch_add(refill, Relaxed);
    }
}

/// A stall holds one thread for longer than the process usually lives, and no other thread is delayed
/// meanwhile. So whatever the others can do without it, they do first.
#[derive(Default)]
pub struct Stalls {
    begun: AtomicU8,
    /// In nanoseconds.
    last_ends_at: AtomicU64,
}

impl Stalls {
    const SITES_IN_A_RUN: u64 = 3;
    const MOST_IN_A_PROCESS: u8 = 2;

    pub const fn new() -> Self {
        Self { begun: AtomicU8::new(0), last_ends_at: AtomicU64::new(0) }
    }

    /// Whether, in the run with this seed, a thread's first delay at a shared site is a stall.
    pub fn are_at(noise: &Noise, seed: u64, offset: u64) -> bool {
        let sites = noise.experience.shared_sites.iter().map(|module| module.offsets.len() as u64);
        mix(mix(!seed) ^ offset) % sites.sum::<u64>().max(1) < Self::SITES_IN_A_RUN
    }

    pub fn is_on(&self, now: Duration) -> bool {
        now < Duration::from_nanos(self.last_ends_at.load(Relaxed))
    }

    /// The length of the stall, if the process may have another.
    pub fn begin(&self, noise: &Noise, now: Duration) -> Option<Duration> {
        let one_more = |begun| (begun < Self::MOST_IN_A_PROCESS).then(|| begun + 1);
        self.begun.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        // Most runs are slower than the fastest.
        let length = (noise.experience.lifetime * 2).min(noise.strength);
        self.last_ends_at.store((now + length).as_nanos() as u64, Relaxed);
        Some(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use unrace_model::ModuleSites;

    const MILLISECOND: Duration = Duration::from_millis(1);

    fn noise(frequency: f64) -> Noise {
        Noise {
            kind: NoiseKind::Sleep,
            frequency,
            strength: MILLISECOND,
            places: Vec::new(),
            is_narrowed: false,
            experience: Default::default(),
        }
    }

    fn first_visits(frequency: f64, seed: u64, thread: u32) -> Vec<Option<Delay>> {
        let mut dice = Dice::new(&noise(frequency), seed, ThreadId(thread));
        (0..2000).map(|site| dice.roll(site)).collect()
    }

    #[test]
    fn choices_follow_the_seed_and_the_thread() {
        assert_eq!(first_visits(0.1, 7, 1), first_visits(0.1, 7, 1));
        assert_ne!(first_visits(0.1, 7, 1), first_visits(0.1, 8, 1));
        assert_ne!(first_visits(0.1, 7, 1), first_visits(0.1, 7, 2));
        assert_ne!(first_visits(0.1, 1, 2), first_visits(0.1, 2, 1));
    }

    #[test]
    fn first_visits_have_the_frequency_and_the_strength() {
        let lengths = |frequency| -> Vec<_> {
            first_visits(frequency, 1, 1).into_iter().flatten().map(|delay| delay.length).collect()
        };
        assert!((150..250).contains(&lengths(0.1).len()));
        let all = lengths(1.0);
        assert_eq!(all.len(), 2000);
        assert!(all.iter().all(|&length| length <= MILLISECOND));
        assert!((900..1100).contains(&all.iter().sum::<Duration>().as_millis()));
    }

    #[test]
    fn a_hot_site_gets_few_delays_and_takes_none_from_a_rare_one() {
        let mut dice = Dice::new(&noise(1.0), 1, ThreadId(1));
        let delays = (0..4_000_000).filter_map(|_| dice.roll(0x1000)).count();
        assert!((70..90).contains(&delays), "{delays}");
        assert!(dice.roll(0x1008).is_some_and(|delay| delay.is_first));
    }

    #[test]
    fn each_run_stalls_at_a_few_sites_of_its_own() {
        let mut noise = noise(1.0);
        let offsets: Vec<_> = (0..100).map(|site| site * 16).collect();
        noise
            .experience
            .shared_sites
            .push(ModuleSites { path: Vec::new(), offsets: offsets.clone() });
        let runs = |offset| (0..1000).filter(|&seed| Stalls::are_at(&noise, seed, offset)).count();
        assert!(offsets.iter().all(|&offset| (10..55).contains(&runs(offset))));
    }

    #[test]
    fn stalls_are_few_and_no_longer_than_two_runs_or_the_strength() {
        let (stalls, mut noise) = (Stalls::new(), noise(1.0));
        noise.experience.lifetime = MILLISECOND / 4;
        assert_eq!(stalls.begin(&noise, MILLISECOND), Some(MILLISECOND / 2));
        assert!(stalls.is_on(MILLISECOND) && !stalls.is_on(2 * MILLISECOND));
        noise.experience.lifetime = 5 * MILLISECOND;
        assert_eq!(stalls.begin(&noise, 2 * MILLISECOND), Some(MILLISECOND));
        assert_eq!(stalls.begin(&noise, 9 * MILLISECOND), None);
    }

    #[test]
    fn delays_take_half_of_a_long_run_however_idle_it_was_before() {
        let (budget, noise) = (Budget::new(), noise(1.0));
        let delay = Delay { length: MILLISECOND, is_first: false };
        let (mut now, mut delayed) = (Duration::from_secs(1000), Duration::ZERO);
        for _ in 0..10_000 {
            if budget.allows(&noise, delay, now) {
                budget.spend(now, delay.length);
                delayed += delay.length;
            }
            now += MILLISECOND;
        }
        assert!((5090..5110).contains(&delayed.as_millis()), "{delayed:?}");
        budget.spend(now, 10 * MILLISECOND);
        assert!(!budget.allows(&noise, delay, now));
        assert!(budget.allows(&noise, Delay { is_first: true, ..delay }, now));
    }
}
