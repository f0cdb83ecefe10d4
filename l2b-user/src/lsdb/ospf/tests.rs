//! The database against packets built here.
