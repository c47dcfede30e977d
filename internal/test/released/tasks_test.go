package released

import (
	"crypto/rand"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// startTask calls Manager.Once on n. The function that it returns waits for the answer.
func (c *cluster) startTask(t *testing.T, n *node, task api.Task) (wait func() api.Answer) {
	caller, request, done := newBrowser(t), api.Request{Task: task, Time: c.now.Add(time.Hour)}, make(chan error, 1)
	var answer api.Answer
	go func() {
		var err error
		answer, err = caller.call(n, "once", request)
		done <- err
	}()
	return func() api.Answer {
		t.Helper()
		require.NoError(t, <-done, "a task on the %s node", n.build)
		return answer
	}
}

func (c *cluster) task(t *testing.T, n *node, task api.Task) api.Answer {
	t.Helper()
	return c.startTask(t, n, task)()
}

func tasksSteps(t *testing.T, c *cluster, a, b *node) {
	name := rand.Text()
	require.Equal(t, api.Answer{Result: "first", Worked: true}, c.task(t, a, api.Task{Name: name, Step: 1, Result: "first"}))
	require.Equal(t, api.Answer{Result: "first"}, c.task(t, b, api.Task{Name: name, Step: 1, Result: "again"}))
	require.Equal(t, api.Answer{Result: "second", Worked: true}, c.task(t, b, api.Task{Name: name, Step: 2, Result: "second"}))
	require.Equal(t, api.Answer{Result: "third", Worked: true}, c.task(t, b, api.Task{Name: name, Step: 3, Result: "third"}))
	require.Equal(t, api.Answer{Result: "third"}, c.task(t, a, api.Task{Name: name, Step: 2, Result: "again"}))
}

func runningTask(t *testing.T, c *cluster, a, b *node) {
	name := rand.Text()
	holder := c.startTask(t, a, api.Task{Name: name, Step: 1, Result: "held", Hold: true})
	newBrowser(t).do(a, "pass-gate", api.Request{})
	optional := c.task(t, b, api.Task{Name: name, Step: 1, Result: "again", Optional: true})
	waiter := c.startTask(t, b, api.Task{Name: name, Step: 1, Result: "again"})
	newBrowser(t).do(a, "pass-gate", api.Request{})

	require.Equal(t, api.Answer{Result: "held", Worked: true}, holder())
	require.Equal(t, api.Answer{Result: "held"}, waiter())
	require.Equal(t, api.Answer{Failure: api.NotDone}, optional)
}

// failedTask has an optional second attempt, which would not wait out a lease that seems to run.
func failedTask(t *testing.T, c *cluster, a, b *node) {
	name := rand.Text()
	require.Equal(t, api.Answer{Failure: api.WorkFailed, Worked: true}, c.task(t, a, api.Task{Name: name, Step: 1}))
	require.Equal(t, api.Answer{Result: "second", Worked: true}, c.task(t, b, api.Task{Name: name, Step: 1, Result: "second", Optional: true}))
	require.Equal(t, api.Answer{Result: "second"}, c.task(t, a, api.Task{Name: name, Step: 1, Result: "again"}))
}

// racingTasks has many names, so that under gossip each node keeps some of the leases.
func racingTasks(t *testing.T, c *cluster, a, b *node) {
	for range 10 {
		name := rand.Text()
		onA, onB := c.startTask(t, a, api.Task{Name: name, Step: 1, Result: "a"}), c.startTask(t, b, api.Task{Name: name, Step: 1, Result: "b"})
		require.Contains(t, [][]api.Answer{
			{{Result: "a", Worked: true}, {Result: "a"}},
			{{Result: "b"}, {Result: "b", Worked: true}},
		}, []api.Answer{onA(), onB()})
	}
}
