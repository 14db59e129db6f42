//! Tests of the real binary against real database servers.

mod compatibility;
mod console;
mod coordinator;
mod deployment;
mod differential;
mod doctor;
mod faults;
mod flows;
mod gateway;
mod layers;
mod locks;
mod protocol;
mod repair;
mod rollback;
mod security;
mod statements;
mod support;
mod tables;
mod telemetry;
mod transactions;
mod xa;
