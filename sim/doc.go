// Package sim is a seeded simulation of a federation, made of the coordinator's and the nodes'
// pure logic. It is all tests; docs/simulation.md says what they assert.
package sim
