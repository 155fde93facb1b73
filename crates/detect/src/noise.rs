//! When to delay a thread, and for how long. The host makes the delay.
//!
//! This is random noise, as in ANaConDA and Taipan: a frequency says how often, and a strength how
//! long. Two departures keep it usable on a program with billions of events:
//!
//! - The chance at a site falls as a thread is delayed there, so its delays grow with the logarithm
//!   of its visits, and a rare site is not drowned by a hot one.
//! - A [`Budget`] holds the delays of all threads together to half of the time.
//!
//! Adaptive noise spends the same budget on shared sites alone. They are few, so it can afford to
//! delay a first visit often, and now and then for long: two uses that lie far apart in the usual
//! schedule then meet, or change places.

use alloc::{boxed::Box, vec};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;
use unrace_model::{Noise, ThreadId};

/// Sites that share a counter only lose some of their delays.
const COUNTER_BITS: u32 = 14;
/// The chance at a site halves after this many delays there.
const DELAYS_PER_HALVING: u8 = 4;
/// Adaptive noise does not know how far apart two uses are, so it tries this many scales of length.
const SCALES: u64 = 5;
/// How much rarer, and how much shorter, adaptive noise is while it knows no site.
const BLIND_RARITY: u64 = 5;
const BLIND_BREVITY: u32 = 20;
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
            strength: noise.strength,
            delays: vec![0; 1 << COUNTER_BITS].into(),
        }
    }

    #[inline]
    pub fn roll(&mut self, site: u64) -> Option<Delay> {
        let earlier = self.pick(site, self.chance, DELAYS_PER_HALVING)?;
        Some(Delay { length: self.up_to(self.strength), is_first: earlier == 0 })
    }

    /// For adaptive noise. Each delay halves both the chance and the length of the next.
    pub fn roll_at_shared(&mut self, site: u64) -> Option<Delay> {
        let earlier = self.pick(site, self.chance, 1)?;
        let halvings = (self.next() % SCALES + u64::from(earlier)).min(31);
        let length = self.up_to(self.strength / (1 << halvings));
        Some(Delay { length, is_first: earlier == 0 })
    }

    /// For adaptive noise that has no earlier run to go by.
    pub fn roll_blindly(&mut self, site: u64) -> Option<Delay> {
        // Under another name, so that the site is still new if it turns out to be shared.
        self.pick(!site, self.chance / BLIND_RARITY, DELAYS_PER_HALVING)?;
        Some(Delay { length: self.up_to(self.strength / BLIND_BREVITY), is_first: false })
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
        let reserve = Self::LEAST_RESERVE.max(noise.strength * Self::STRENGTHS_IN_RESERVE);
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

#[cfg(test)]
mod tests {
    use super::*;
    use unrace_model::NoiseKind;

    const MILLISECOND: Duration = Duration::from_millis(1);

    fn noise(frequency: f64) -> Noise {
        Noise {
            kind: NoiseKind::Sleep,
            frequency,
            strength: MILLISECOND,
            places: Vec::new(),
            is_narrowed: false,
            shared_sites: Vec::new(),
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
    fn a_hot_shared_site_costs_less_than_twice_the_strength() {
        for seed in 0..20 {
            let mut dice = Dice::new(&noise(1.0), seed, ThreadId(1));
            let delays: Vec<_> = (0..10_000).filter_map(|_| dice.roll_at_shared(0x1000)).collect();
            assert!(delays[0].is_first && delays.len() > 8);
            assert!(delays.iter().map(|delay| delay.length).sum::<Duration>() < 2 * MILLISECOND);
        }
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
