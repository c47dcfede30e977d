package refusal

// The cookies of one request may cause 64 decryptions, and a read of the store counts as 8.
const (
	Decryption Effort = 1
	StoreRead  Effort = 8
	maxEffort  Effort = 64
)

// Effort is the work that a request's cookies have caused so far.
type Effort int8

// Spend returns [ErrTooManyTries] if the request may not cause that much more.
func (e *Effort) Spend(more Effort) error {
	*e = min(*e, maxEffort) + more
	if *e > maxEffort {
		return ErrTooManyTries
	}
	return nil
}
