//! The events that each subscriber has yet to take. No I/O.

use std::sync::Arc;

use super::event::{Change, Event, Subscriber};
use crate::runtime::Signal;

/// A longer queue is replaced by one `Change::Lost`.
const MAX_QUEUED: usize = 1 << 16;
const LOST: Event = Event { change: Change::Lost, is_own: false };

struct Queue {
    events: Vec<Event>,
    signal: Arc<Signal>,
}

/// Indexed by `Subscriber`.
#[derive(Default)]
pub struct Queues([Option<Queue>; 3]);

impl Queues {
    pub fn subscribe(&mut self, subscriber: Subscriber, signal: Arc<Signal>) {
        self.0[subscriber as usize].get_or_insert(Queue { events: Vec::new(), signal });
    }

    pub fn take(&mut self, subscriber: Subscriber) -> Vec<Event> {
        self.0[subscriber as usize].as_mut().map(|queue| std::mem::take(&mut queue.events)).unwrap_or_default()
    }

    pub fn push(&mut self, subscriber: Subscriber, event: Event) {
        if subscriber == Subscriber::Names && self.0[Subscriber::Pins as usize].is_some() {
            self.push(Subscriber::Pins, event.clone());
        }
        let Some(Queue { events, signal }) = &mut self.0[subscriber as usize] else { return };
        if events.len() >= MAX_QUEUED {
            *events = vec![LOST];
        } else if events.last() != Some(&event) {
            events.push(event);
        }
        signal.raise();
    }

    pub fn note_overflow(&mut self) {
        self.push(Subscriber::Names, LOST);
        self.push(Subscriber::Kernel, LOST);
    }
}
