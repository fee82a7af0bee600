package scenario

import "fmt"

// warnings says why some results may mislead. It names one case of each kind.
func (s *Scenario) warnings(results []Result) (all []string) {
	const tolerable = 0.05
	var unfinished, untimed string
	worst := tolerable
	for i, v := range s.Variants {
		for j, r := range results[i].Traffic {
			t, begun := &v.Traffic[j], r.Completed+r.Unfinished
			which := fmt.Sprintf("%q in variant %q", t.Name, v.Name)
			if share := r.Unfinished / max(begun, 1); t.openLoop() && share > worst {
				worst = share
				unfinished = fmt.Sprintf("%.0f%% of the flows of %s did not finish, so the completion times leave out the slowest; set a longer drain, or offer less", 100*share, which)
			}
			if untimed == "" && begun == 0 && (t.Size != nil || t.Start >= v.Duration) {
				untimed = fmt.Sprintf("nothing of %s began between the warm-up and the end, so it has no times; check its start and count against warmup and duration", which)
			}
		}
	}
	for _, warning := range []string{unfinished, untimed} {
		if warning != "" {
			all = append(all, warning)
		}
	}
	return all
}
