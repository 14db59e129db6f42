//! Tests of the real binary against real database servers.

mod console;
mod coordinator;
mod deployment;
mod differential;
mod doctor;
mod faults;
mod flows;
mod gateway;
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
