//! detect
#![no_std]
