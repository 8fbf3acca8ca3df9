//! The records that the probes send.
#![no_std]
