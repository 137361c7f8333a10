package sbas

// ProbeMark is the firewall mark of packets that must take the unprotected path.
const ProbeMark = 0x4f520002
