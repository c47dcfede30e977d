// Package released tests that a cluster can upgrade node by node (rule 28). It
// builds the program in the folder node, and the gateway, from the working tree and
// from each commit in .ci/released, and runs each release beside today's build on
// each back end.
//
// A scenario is a function of two nodes, and runs once with each build as the
// first. The tests are slow, and need git and those commits.
package released
