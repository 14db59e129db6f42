package shop;

import jakarta.persistence.Entity;
import jakarta.persistence.Id;

/** How many of an item are left. */
@Entity
public class Stock {
  @Id private String item;
  private int quantity;

  void take(int count) {
    quantity -= count;
  }
}
