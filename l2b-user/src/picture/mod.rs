//! The topology as text, JSON, DOT or SVG.
