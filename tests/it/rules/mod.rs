//! What each kind of rule does with events.
