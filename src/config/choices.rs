//! The settings whose value is one of a few words.

/// Defines an enum with a word for each variant. `FromStr` reads the word in any letter case, and `Display` writes it.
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
    /// The kind of storage beneath a tier. The variants are ordered from fast to slow.
    Medium { Ssd = "ssd", Hdd = "hdd", Network = "network" }
}

words! {
    /// Which changes the pool may make to a tier.
    Mode {
        ReadWrite = "rw",
        /// Existing files may change, but new files go to other tiers.
        NoCreate = "nc",
        ReadOnly = "ro",
    }
}

words! {
    /// What deleting a file does to the hidden copies that later tiers hold under the same name.
    Duplicates { Keep = "keep", Remove = "remove" }
}

words! {
    /// What the RAM cache evicts first. docs/cache.md defines and compares the policies.
    Policy {
        /// The segment with the lowest product of miss cost and chance of reuse.
        Cost = "cost",
        /// The segment with the lowest product of miss cost and time of last use.
        Timestamp = "timestamp",
        /// The least recently used segment.
        Lru = "lru",
        /// As `Lru`, but sparing segments that were read twice.
        Slru = "slru",
        /// As `Lru`, but sparing dirty segments.
        Swt = "swt",
        /// As `Lru`, but sparing segments that were read twice or are dirty.
        Srt = "srt",
    }
}

words! {
    /// Where a write has arrived by the time that it is acknowledged.
    Write {
        /// At its tier.
        Through = "through",
        /// In the journal on the SSD. The write reaches its tier later.
        Back = "back",
    }
}

words! {
    /// How the SSD cache makes room.
    Evict {
        /// Evicts segments, by the RAM cache's `cost` policy.
        Cost = "cost",
        /// Caches whole files, and evicts the file whose size is nearest to the room that is needed.
        Size = "size",
    }
}

words! {
    /// What the RAM cache reads beyond the pages that were asked for.
    Prefetch {
        /// The whole segment around a random miss, and ahead of sequential streams.
        Segment = "segment",
        /// Only ahead of sequential streams.
        Readahead = "readahead",
        Off = "off",
    }
}

words! {
    /// Which tier gets a new file. The words are those of mergerfs's create policies.
    Placement {
        /// The first tier with room, in search order.
        First = "ff",
        /// The tier with the most free space.
        MostFree = "mfs",
        /// The tier with the least free space, among those with room.
        LeastFree = "lfs",
        /// A random tier, weighted by free space.
        RandomByFree = "pfrd",
        /// As `First`, but preferring the tiers that already have the file's directory.
        ExistingFirst = "epff",
        /// As `MostFree`, but preferring the tiers that already have the file's directory.
        ExistingMostFree = "epmfs",
    }
}
