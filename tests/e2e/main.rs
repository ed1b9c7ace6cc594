//! End-to-end tests: the built programs, used as people use them.

mod api;
mod budget;
mod compatibility;
mod containment;
mod dashboard;
mod detector;
mod estimates;
mod faults;
mod feedback;
mod kit;
mod languages;
mod layout;
mod ledger;
mod manual;
mod packages;
mod parsers;
mod recovery;
mod refusals;
mod releases;
mod replicas;
mod series;
mod sources;
mod terminal;
mod traffic;
mod training;
mod verification;
