//! The settings whose value is one of a few words.

/// Defines an enum whose values are words in the config.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$variant_doc])* $variant),+ }

        impl std::str::FromStr for $name {
            type Err = String;
            fn from_str(text: &str) -> Result<Self, String> {
                match text.trim().to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(format!("\"{text}\" is not one of: {}", [$($word),+].join(", "))),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),+ })
            }
        }
    };
}

words! {
    /// Ordered from fast to slow.
    Medium { Ssd = "ssd", Hdd = "hdd", Network = "network" }
}
words! { Mode { ReadWrite = "rw", NoCreate = "nc", ReadOnly = "ro" } }
words! { Duplicates { Keep = "keep", Remove = "remove" } }
words! { Policy { Cost = "cost", Timestamp = "timestamp", Lru = "lru", Slru = "slru", Swt = "swt", Srt = "srt" } }
words! { Write { Through = "through", Back = "back" } }
words! { Evict { Cost = "cost", Size = "size" } }
words! { Prefetch { Segment = "segment", Readahead = "readahead", Off = "off" } }
words! {
    /// Which tier gets a new file. `Existing…` keeps to the tiers that already hold its directory.
    Placement {
        First = "ff",
        MostFree = "mfs",
        LeastFree = "lfs",
        RandomByFree = "pfrd",
        ExistingFirst = "epff",
        ExistingMostFree = "epmfs",
    }
}
