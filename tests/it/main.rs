//! Tests of the real binary against real database servers.

mod console;
mod coordinator;
mod differential;
mod doctor;
mod faults;
mod flows;
mod gateway;
mod locks;
mod phase_two;
mod protocol;
mod repair;
mod security;
mod spine;
mod statements;
mod support;
mod tables;
mod telemetry;
mod xa;
