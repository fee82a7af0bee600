package gauntlet

import "testing"

// TestTunnel takes a sample of seeds that the tunnel was not tuned on.
func TestTunnel(t *testing.T) {
	scores, err := Run(t.Context(), Options{First: 5001, Count: 16, Set: []string{"host.path=eman"}, SkipOrdinary: true})
	if err != nil {
		t.Fatal(err)
	}
	if s := Summarize(scores, func(s Score) float64 { return s.Default }); s.Median < 0.77 || s.Worst < 0.3 {
		t.Errorf("%+v", s)
	}
}
