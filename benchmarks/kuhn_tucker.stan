// Bhat's (2008) gamma profile with Gumbel errors, with the default priors of dz.KuhnTucker.
// Terms that depend on the data alone are worked out once, and only purchases need a logarithm.
data {
  int<lower=1> H;  // households
  int<lower=1> K;  // goods, without the outside one
  int<lower=1> N;  // purchases
  matrix[H, K] log_price;
  vector[H] rest;  // spending on the outside good
  array[N] int<lower=1, upper=H> buyer;
  array[N] int<lower=1, upper=K> good;
  vector[N] quantity;
  vector[K] typical_quantity;
  vector[K] typical_log_price;
  real typical_log_rest;
}
transformed data {
  vector[H] log_rest = log(rest);
  vector[H] bought = rep_vector(1, H);  // goods, with the outside one
  vector[H] spent = rep_vector(0, H);
  matrix[H, K] price_paid = rep_matrix(0, H, K);
  array[N] int cell;
  for (n in 1:N) {
    bought[buyer[n]] += 1;
    price_paid[buyer[n], good[n]] = exp(log_price[buyer[n], good[n]]);
    spent[buyer[n]] += price_paid[buyer[n], good[n]] * quantity[n];
    cell[n] = (good[n] - 1) * H + buyer[n];
  }
}
parameters {
  real<upper=1> outside_curvature;
  real<lower=0> error_scale;
  vector[K] centred_appeal;
  vector<lower=0>[K] satiation;
}
transformed parameters {
  vector[K] appeal = centred_appeal + typical_log_price + (outside_curvature - 1) * typical_log_rest;
}
model {
  vector[N] log_translated = log(quantity + satiation[good]);
  // V of each good less V of the outside good, column by column
  vector[H * K] relative = to_vector(
    rep_matrix(appeal', H) - log_price + rep_matrix((1 - outside_curvature) * log_rest, K));
  relative[cell] = relative[cell] + log(satiation)[good] - log_translated;
  vector[H] total = to_matrix(exp(relative / error_scale), H, K) * rep_vector(1, K);

  target += sum(relative[cell]) / error_scale - dot_product(bought, log1p(total));
  target += sum(log1p((1 - outside_curvature) * (spent + price_paid * satiation) ./ rest));
  target += -sum(log_translated) - N * log(error_scale);

  outside_curvature ~ normal(0, 2);
  error_scale ~ lognormal(0, 1);
  centred_appeal ~ normal(0, 5);
  satiation ~ lognormal(log(typical_quantity), 2);
}
