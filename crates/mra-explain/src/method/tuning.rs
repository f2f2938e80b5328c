//! Every constant that the method's answers depend on, each with its reason.

/// The chance of a segment in a table where all changed alike. It is the customary level.
pub const ALPHA: f64 = 0.05;

/// A longer description is seldom read, and there are too many of them to search.
pub const MOST_CONDITIONS: usize = 3;

/// Single values are short and few, so among up to so many dimensions a root cause may have one more.
pub const FEW_DIMENSIONS: usize = 8;

/// A condition of k values keeps (2k)^-this of a segment's evidence, so one more condition, or a second value, must explain 15% more.
/// In a large table everything is significant, and the penalty for the search alone would allow any detail.
pub const SIMPLICITY: f64 = 0.2;

/// A segment must account for this share of a ratio's change, or it is not worth a reader's time. The change in a sum is no such
/// measure, since it may be mostly the difference in the periods' lengths.
pub const LEAST_SHARE: f64 = 0.05;

/// An effect or a change counts as far smaller than another if it is under this share of it.
pub const FAR_SMALLER: f64 = 0.25;

/// The penalty for each digit of a cut. It is too small to decide a test, and picks the roundest of the cuts that fit about as well.
pub const PER_DIGIT: f64 = 0.7;

/// The most overdispersion that is put down to rows that move together. Cells that differ by more really differ.
pub const MOST_OVERDISPERSION: f64 = 30.0;

/// Rows that move together, such as group bookings, may all be in one part of a table. They are taken to add up to this many times the
/// variance of the other rows, as a tenth of the rows in parties of 25 do. So they cannot hide a change in half of the table.
pub const GATHERED_EXCESS: f64 = 2.5;

/// So many cells with the largest rows are scaled down to the next. Fewer events than this cannot show a pattern, or a proportion.
pub const FEW_EVENTS: usize = 10;

/// Rows are fixed by design if their numbers vary under this share of what chance gives: halfway from none to all of it.
pub const FIXED_BY_DESIGN: f64 = 0.5;

/// The steps of the fit of the variance components, after which the variances move by under a per cent.
pub const FIT_STEPS: usize = 20;

/// That fit reads about so many cells, and the large ones, which gives a variance to within 2%.
pub const FIT_CELLS: usize = 4096;

/// Units are told apart by so many hexadecimal digits of a hash, which gives 256 groups. A t with as many degrees of freedom is all but normal.
pub const UNIT_DIGITS: i64 = 2;

/// Each level of the beam search extends segments that together have this many times the cells. Up to so many dimensions, every
/// pair of values is then tried.
pub const BEAM_WORK: usize = 12;

/// It extends no more segments than this, since each also takes a pass over the dimensions' codes.
pub const BEAM_WIDTH: usize = 128;

/// The best segments of so many sets of dimensions are refined and tested. More seldom changes the winner.
pub const FINALISTS: usize = 3;

/// Neighbouring cuts of a number or a time are nearly the same test. At these levels any number of them count as about so many, and
/// a search starts from those. Each is cut as often again, so that an edge is within a per cent of the rows of where it should be.
pub const COARSE_RANGES: u32 = 10;

/// So many of a column's values can be named. Among more, one must have this share of the whole, which is 0.02%.
pub const MOST_NAMED: usize = 5000;

/// The most cells that are weighed, which takes about a second for each segment. The search that picks them from more
/// evaluates about as many regions.
pub const MOST_CELLS: usize = 1 << 18;
