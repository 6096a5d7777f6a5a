//! What earlier releases had, for the programs that were written against them.

/// The old name of [`SharedState`](crate::runtime::SharedState).
#[deprecated(note = "use `SharedState`")]
pub type Board = crate::runtime::SharedState;

/// The modules that were at the crate's root.
pub mod paths {
    macro_rules! moved {
        ($part:ident: $($name:ident),*) => {$(
            #[doc(hidden)]
            #[deprecated = concat!("use `icefloe::", stringify!($part), "::", stringify!($name), "`")]
            pub mod $name {
                pub use crate::$part::$name::*;
            }
        )*};
    }
    moved!(cli: client, top);
    moved!(machine: budget);
    moved!(output: api, export, flow, live, logging, printable, protocol, stats, table);
    moved!(runtime: offline);
    #[doc(hidden)]
    #[deprecated = "use `icefloe::runtime::engine`, and `Config::workers` for `workers`"]
    pub mod engine {
        pub use crate::runtime::engine::*;

        pub fn workers(config: &icefloe_config::Config) -> usize {
            config.workers()
        }
    }
    #[cfg(feature = "dpdk")]
    moved!(machine: ports);
    #[cfg(feature = "dpdk")]
    moved!(runtime: service);
}
