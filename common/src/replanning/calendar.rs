//! When each plan takes effect. Every process knows that in advance, and so knows when it lacks one.

use crate::Settings;
use crate::network::Timeline;

/// Plan p rests on the slots before p·`every`. Its pilots are first sent `lead` slots after that, or at the next sounding,
/// and it takes effect when those can be used.
#[derive(Clone, Copy, Debug)]
pub struct Calendar {
    pub every: usize,
    pub lead: usize,
    timeline: Timeline,
}

impl Calendar {
    /// `None` if the network is planned once.
    pub fn new(timeline: &Timeline, settings: &Settings, lead: usize) -> Option<Self> {
        Some(Self { every: settings.replan_every?.max(1) as usize, lead, timeline: *timeline })
    }

    pub fn first_slot(&self, number: usize) -> usize {
        (number * self.every + self.lead).next_multiple_of(self.timeline.sound_every) + self.timeline.csi_delay
    }

    /// The plan whose pilots were the last to be sent by the end of `slot`.
    pub fn sounded(&self, slot: usize) -> usize {
        (slot - slot % self.timeline.sound_every).saturating_sub(self.lead) / self.every
    }

    pub fn in_force(&self, slot: usize) -> usize {
        self.sounded(slot.saturating_sub(self.timeline.csi_delay))
    }

    /// The last plan that takes effect within the slots.
    pub fn last(&self) -> usize {
        self.in_force(self.timeline.slots - 1)
    }

    /// The latest plan that a node needs in `slot`: the one that is sounded, unless it would come too late to take effect.
    pub fn needed(&self, slot: usize) -> usize {
        self.sounded(slot).min(self.last())
    }

    /// How far one node can get ahead of another in simulated time, until it needs a plan for which that one must measure.
    pub fn longest_lead(&self) -> usize {
        self.every + self.lead + self.timeline.sound_every
    }

    /// The most plans that can be measured and not yet sounded.
    pub fn most_under_way(&self) -> usize {
        self.longest_lead() / self.every + 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_is_in_force_from_its_first_slot_and_its_pilots_are_usable_by_then() {
        for [every, lead, sound_every, csi_delay] in [[20, 0, 1, 0], [7, 12, 5, 3], [2, 1, 9, 11]] {
            let calendar =
                Calendar { every, lead, timeline: Timeline { sound_every, csi_delay, ..Timeline::default() } };
            for slot in 0..200 {
                let begun = (1..200).filter(|&number| calendar.first_slot(number) <= slot).count();
                assert_eq!(
                    (calendar.in_force(slot), calendar.sounded(slot)),
                    (begun, calendar.in_force(slot + csi_delay))
                );
                assert!(calendar.sounded(slot) * every <= slot);
            }
        }
    }
}
