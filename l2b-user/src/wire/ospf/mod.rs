//! OSPFv2 and OSPFv3 packets and LSAs.
