//! Any bytes as a config file. What is accepted must also be fit to size tables by.

#![no_main]

use icefloe_config::Config;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // libpcap would ask the resolver for every word that could be a host's name.
    if input.to_ascii_lowercase().windows(6).any(|word| word == b"filter") {
        return;
    }
    match Config::parse(input, "fuzz.toml".as_ref()) {
        Ok(config) => {
            assert!(config.needs_restart(&config).is_empty());
            assert!(icefloe::machine::budget::table_bytes(&config, config.workers().max(1)) > 0);
            let has_meter = |&meter: &usize| meter < config.meters.len();
            assert!(config.exports.iter().all(|export| export.meters.iter().all(has_meter)));
            assert!(config.ports.iter().filter_map(|port| port.forward_to).all(|to| to < config.ports.len()));
        }
        Err(error) => assert!(error.to_string().contains("fuzz.toml"), "{error}"),
    }
});
