package reverseindex

// Subjects returns how many subjects have a session listed.
func (x *Index[K, S]) Subjects() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return len(x.subjects)
}
