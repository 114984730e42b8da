//! What programs may do, and do. Each file calls only those that are listed before it.

mod authority;

mod rules;

mod grants;
