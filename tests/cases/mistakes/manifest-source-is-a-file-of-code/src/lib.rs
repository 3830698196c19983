struct Api;
